//! Connections to the app, kept for reuse.

use std::{
    collections::VecDeque,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use http::{Request, Response};
use hyper::{
    body::{Body, Incoming},
    client::conn::http1::{self, SendRequest},
};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{net::TcpStream, time::timeout};

use super::request_body::RequestBody;

const CONNECT_LIMIT: Duration = Duration::from_secs(10);
const MAX_IDLE: usize = 128;
/// Node and uvicorn close a connection after five idle seconds. A POST must not race that.
const IDLE_LIMIT: Duration = Duration::from_secs(4);

#[derive(Debug, thiserror::Error)]
pub enum AppError {
    #[error("Nothing answers on localhost:{0}: {1}.")]
    Down(u16, io::Error),
    #[error("The app on localhost:{0} sent no valid HTTP response: {1}.")]
    Broken(u16, hyper::Error),
}

pub struct App {
    pub port: u16,
    /// With the time at which each fell idle, oldest first.
    idle: Mutex<VecDeque<(SendRequest<RequestBody>, Instant)>>,
}

/// A connection that is carrying a response. Dropping it closes it.
pub struct Connection {
    app: Arc<App>,
    sender: SendRequest<RequestBody>,
}

impl Connection {
    pub fn keep(self) {
        let mut idle = self.app.idle.lock();
        if idle.len() == MAX_IDLE {
            idle.pop_front();
        }
        idle.push_back((self.sender, Instant::now()));
    }
}

impl App {
    pub fn new(port: u16) -> Arc<Self> {
        Arc::new(Self { port, idle: Mutex::default() })
    }

    pub async fn send(
        self: &Arc<Self>,
        mut request: Request<RequestBody>,
    ) -> Result<(Response<Incoming>, Connection), AppError> {
        let broken = |error| AppError::Broken(self.port, error);
        if let Some(mut sender) = self.take_idle() {
            // The app may be closing this connection right now. Then the request goes on a new
            // one, if it was never written or is safe to repeat.
            let spare = spare(&request);
            match sender.try_send_request(request).await {
                Ok(response) => return Ok((response, Connection { app: self.clone(), sender })),
                Err(mut error) => request = error.take_message().or(spare).ok_or_else(|| broken(error.into_error()))?,
            }
        }

        // Boxed, so that the futures of all the requests that reuse a connection stay small.
        let mut sender = match Box::pin(self.connect()).await {
            Ok(sender) => sender,
            Err(error) => {
                // A webhook that found the app down is the one most worth replaying.
                Box::pin(request.into_body().drain()).await;
                return Err(error);
            }
        };
        let response = sender.send_request(request).await.map_err(broken)?;
        Ok((response, Connection { app: self.clone(), sender }))
    }

    pub async fn dial(&self) -> io::Result<TcpStream> {
        // Dev servers that bind "localhost" get either one.
        let v4 = SocketAddr::from((Ipv4Addr::LOCALHOST, self.port));
        let v6 = SocketAddr::from((Ipv6Addr::LOCALHOST, self.port));
        let either = async {
            match TcpStream::connect(v4).await {
                Err(error) => TcpStream::connect(v6).await.or(Err(error)),
                connected => connected,
            }
        };
        let stream = timeout(CONNECT_LIMIT, either).await??;
        stream.set_nodelay(true)?;
        Ok(stream)
    }

    async fn connect(&self) -> Result<SendRequest<RequestBody>, AppError> {
        let stream = self.dial().await.map_err(|error| AppError::Down(self.port, error))?;
        // Title case is what cloudflared sends, and what hand-written servers look for.
        let handshake = http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(stream)).await;
        let (sender, connection) = handshake.map_err(|error| AppError::Broken(self.port, error))?;
        tokio::spawn(connection.with_upgrades());
        Ok(sender)
    }

    fn take_idle(&self) -> Option<SendRequest<RequestBody>> {
        let mut idle = self.idle.lock();
        while idle.pop_front_if(|(sender, since)| sender.is_closed() || since.elapsed() > IDLE_LIMIT).is_some() {}
        // One that is not ready has closed, or is still sending a body that was answered early.
        let newest = idle.iter().rposition(|(sender, _)| sender.is_ready())?;
        idle.remove(newest).map(|(sender, _)| sender)
    }
}

/// A copy of the request, if sending it twice can do no harm.
fn spare(request: &Request<RequestBody>) -> Option<Request<RequestBody>> {
    (request.method().is_safe() && request.body().is_end_stream()).then(|| {
        let mut spare = Request::new(RequestBody::empty());
        spare.method_mut().clone_from(request.method());
        spare.uri_mut().clone_from(request.uri());
        spare.headers_mut().clone_from(request.headers());
        spare
    })
}
