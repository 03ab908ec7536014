//! Sends each request with the credential of the moment, and once more with a new one after a 401.

use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;
use http::{
    HeaderValue, Request, Response, StatusCode,
    header::{AUTHORIZATION, USER_AGENT},
    request::Parts,
};
use http_body_util::{BodyExt, Either, Full, Limited};
use hyper::body::Incoming;
use kube::{Client, client::Body};
use parking_lot::Mutex;
use serde_json::Value;
use tower::{BoxError, service_fn};

use super::{
    credential::{Credential, Identity, SignInError},
    file::Source,
    server::Server,
    sign_in::SignIn,
    tls,
    transport::{self, Pool},
};

const AGENT: HeaderValue = HeaderValue::from_static(concat!("kubectl-tunnel/", env!("CARGO_PKG_VERSION")));
const MAX_REFUSAL_BYTES: usize = 1 << 20;

type Reply = Response<Either<Incoming, Full<Bytes>>>;

pub struct Sender {
    server: Server,
    sign_in: SignIn,
    /// A connection keeps the certificate that it was opened with, so a new one needs a new pool.
    pool: Mutex<(Certificates, Pool)>,
}

#[derive(PartialEq)]
struct Certificates {
    authority: Option<Vec<u8>>,
    identity: Option<Identity>,
}

impl Certificates {
    fn of(server: &Server, identity: Option<Identity>) -> Self {
        Self { authority: server.authority.as_ref().map(Source::bytes), identity }
    }

    fn pool(&self, server: &Server) -> Result<Pool> {
        transport::pool(server, tls::config(self.authority.as_deref(), server.is_insecure, self.identity.as_ref())?)
    }
}

impl Sender {
    pub fn new(server: Server, sign_in: SignIn) -> Result<Self> {
        let certificates = Certificates::of(&server, sign_in.written().identity);
        let pool = certificates.pool(&server)?;
        Ok(Self { server, sign_in, pool: Mutex::new((certificates, pool)) })
    }

    /// The credential of the helper or the provider, if there is one.
    pub async fn sign_in(&self) -> Result<Option<Arc<Credential>>, SignInError> {
        match &self.sign_in.renewal {
            Some(renewal) => renewal.credential().await.map(Some),
            None => Ok(None),
        }
    }

    pub fn into_client(self, namespace: &str) -> Client {
        let sender = Arc::new(self);
        Client::new(service_fn(move |request| sender.clone().send(request)), namespace)
    }

    async fn send(self: Arc<Self>, request: Request<Body>) -> Result<Reply, BoxError> {
        let (mut head, body) = request.into_parts();
        head.uri = format!("{}{}", self.server.address, head.uri).parse()?;
        head.headers.extend(self.sign_in.impersonation.clone());
        head.headers.insert(USER_AGENT, AGENT);
        let body = body.collect_bytes().await?;

        let first = self.sign_in().await?;
        let (reply, is_refused) = self.attempt(head.clone(), body.clone(), first.as_ref()).await?;
        // A refused request has had no effect, so any may be repeated.
        if is_refused
            && let Some((first, second)) = first.zip(self.sign_in().await?)
            && !Arc::ptr_eq(&first, &second)
        {
            return Ok(self.attempt(head, body, Some(&second)).await?.0);
        }
        Ok(reply)
    }

    /// The reply, and whether it is the API server's refusal of the credential.
    async fn attempt(
        &self,
        mut head: Parts,
        body: Bytes,
        fetched: Option<&Arc<Credential>>,
    ) -> Result<(Reply, bool), BoxError> {
        let written = self.sign_in.written();
        let authorization = written.authorization.or_else(|| fetched?.authorization.clone());
        head.headers.extend(authorization.map(|value| (AUTHORIZATION, value)));
        let pool = self.pool_for(written.identity.or_else(|| fetched?.identity.clone()));
        let reply = pool.request(Request::from_parts(head, body.into())).await?;

        let (reply, is_refused) = if reply.status() == StatusCode::UNAUTHORIZED {
            let (head, body) = reply.into_parts();
            let body = Limited::new(body, MAX_REFUSAL_BYTES).collect().await?.to_bytes();
            // The operator's codes are words. Its 401 is about a key or a run token.
            let is_the_operators = serde_json::from_slice::<Value>(&body).is_ok_and(|body| body["code"].is_string());
            (Response::from_parts(head, Either::Right(Full::new(body))), !is_the_operators)
        } else {
            (reply.map(Either::Left), false)
        };
        if let Some((renewal, fetched)) = self.sign_in.renewal.as_ref().zip(fetched) {
            renewal.report(fetched, !is_refused);
        }
        Ok((reply, is_refused))
    }

    fn pool_for(&self, identity: Option<Identity>) -> Pool {
        let (now, mut pool) = (Certificates::of(&self.server, identity), self.pool.lock());
        // A certificate and its key are replaced one after the other. Until they match, the old pair serves.
        if now != pool.0
            && let Ok(fresh) = now.pool(&self.server)
        {
            *pool = (now, fresh);
        }
        pool.1.clone()
    }
}
