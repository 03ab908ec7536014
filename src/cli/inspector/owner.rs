//! Keeps the machine's other users out. The system knows whose socket a connection to 127.0.0.1 comes from, so the
//! owner's browser and scripts need no credential.

use std::{io, net::SocketAddr, sync::Arc};

use axum::{
    extract::{ConnectInfo, Request, State, connect_info::Connected},
    middleware::Next,
    response::{IntoResponse, Response},
    serve::IncomingStream,
};
use http::StatusCode;
use rustix::process::Uid;
use tokio::{net::TcpListener, sync::OnceCell, task::spawn_blocking};

/// The system's list of sockets changes as it is read, so one reading may miss a socket.
const READINGS: usize = 3;

/// One connection.
#[derive(Clone)]
pub struct Caller {
    address: SocketAddr,
    inspector_port: u16,
    is_owner: Arc<OnceCell<()>>,
}

impl Connected<IncomingStream<'_, TcpListener>> for Caller {
    fn connect_info(stream: IncomingStream<'_, TcpListener>) -> Self {
        let inspector_port = stream.io().local_addr().map_or(0, |address| address.port());
        Self { address: *stream.remote_addr(), inspector_port, is_owner: Arc::default() }
    }
}

/// With no owner, everyone passes.
pub async fn only_owner(
    owner: State<Option<Uid>>,
    caller: ConnectInfo<Caller>,
    request: Request,
    next: Next,
) -> Response {
    let (Some(owner), Caller { address, inspector_port, is_owner }) = (owner.0, caller.0) else {
        return next.run(request).await;
    };
    let look_up = move || {
        for _ in 0..READINGS {
            if has_socket(owner, address, inspector_port)
                .map_err(|error| format!("cannot tell who you are ({error})"))?
            {
                return Ok(());
            }
        }
        Err("shows requests only to the user who runs it".to_owned())
    };
    let check = async || spawn_blocking(look_up).await.unwrap_or_else(|error| Err(error.to_string()));
    match is_owner.get_or_try_init(check).await {
        Ok(()) => next.run(request).await,
        Err(why) => {
            let advice = "From outside a container or WSL, start `kubectl tunnel up` with --inspect-shared.";
            (StatusCode::FORBIDDEN, format!("The inspector {why}. {advice}")).into_response()
        }
    }
}

/// Whether `user` has a socket open from that address to that port.
#[cfg(target_os = "linux")]
fn has_socket(user: Uid, from: SocketAddr, to_port: u16) -> io::Result<bool> {
    let sockets = procfs::net::tcp().map_err(io::Error::other)?;
    // A machine with no IPv6 has no such list.
    let mut sockets = sockets.into_iter().chain(procfs::net::tcp6().unwrap_or_default());
    Ok(sockets.any(|socket| {
        let own_address = SocketAddr::new(socket.local_address.ip().to_canonical(), socket.local_address.port());
        let is_it = own_address == from
            && socket.remote_address.port() == to_port
            && socket.remote_address.ip().to_canonical() == std::net::Ipv4Addr::LOCALHOST;
        // A socket that has been closed has no inode, and is listed as root's.
        is_it && socket.inode != 0 && socket.uid == user.as_raw()
    }))
}

#[cfg(not(target_os = "linux"))]
fn has_socket(user: Uid, from: SocketAddr, to_port: u16) -> io::Result<bool> {
    let filters = [format!("-u{}", user.as_raw()), format!("-iTCP:{to_port}")];
    let listed = std::process::Command::new("/usr/sbin/lsof").args(["-a", "-n", "-P", "-Fn"]).args(filters).output()?;
    let wanted = format!("n{from}->127.0.0.1:{to_port}");
    Ok(String::from_utf8_lossy(&listed.stdout).lines().any(|line| line == wanted))
}

#[cfg(test)]
mod tests {
    use axum::{Router, middleware::from_fn_with_state, routing::get};
    use rustix::process::geteuid;

    use super::*;

    #[tokio::test]
    async fn only_the_owner_is_answered() {
        let someone_else = Uid::from_raw(geteuid().as_raw() + 1);
        for (owner, status) in [(Some(geteuid()), 200), (Some(someone_else), 403), (None, 200)] {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let url = format!("http://{}", listener.local_addr().unwrap());
            let site = Router::new().route("/", get(())).layer(from_fn_with_state(owner, only_owner));
            tokio::spawn(axum::serve(listener, site.into_make_service_with_connect_info::<Caller>()).into_future());
            let client = reqwest::Client::builder().no_proxy().build().unwrap();
            assert_eq!(client.get(url).send().await.unwrap().status(), status, "{owner:?}");
        }
    }
}
