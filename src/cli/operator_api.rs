//! The operator's HTTP API: through the API server's Service proxy with a kubeconfig, or at its hostname with a login.

use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::{HeaderValue, Method, Request, StatusCode, header::CONTENT_TYPE};
use secrecy::{ExposeSecret, SecretString};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use url::Url;

use super::cluster::{ApiError, Cluster, call, label};
use crate::{net::root_cause, wire::TOKEN_HEADER};

const UNREACHED: &str = "cannot reach the operator";
const DIRECT_DEADLINE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct OperatorApi {
    transport: Transport,
    base: String,
}

#[derive(Clone)]
enum Transport {
    ServiceProxy(kube::Client),
    Direct(reqwest::Client),
}

impl OperatorApi {
    pub async fn locate(cluster: &Cluster) -> Result<Self> {
        let install = cluster.install().await.context("cannot find the operator")?;
        let install =
            install.filter(|it| [&it.namespace, &it.service, &it.port].iter().all(|part| label(part).is_ok()));
        let missing = || format!("no operator serves class {:?}: see `kubectl tunnel doctor`", cluster.class);
        let base = format!("{}/v1", install.with_context(missing)?.proxy_path());
        Ok(Self { transport: Transport::ServiceProxy(cluster.client.clone()), base })
    }

    pub fn at(origin: &Url) -> Result<Self> {
        let client = reqwest::Client::builder()
            .user_agent(concat!("kubectl-tunnel/", env!("CARGO_PKG_VERSION")))
            // A redirect would take the token with it.
            .redirect(reqwest::redirect::Policy::none())
            .timeout(DIRECT_DEADLINE);
        let client = client.build().context("cannot set up HTTPS")?;
        Ok(Self { transport: Transport::Direct(client), base: origin.join("/v1")?.into() })
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str, token: &SecretString) -> Result<T, ApiError> {
        self.send(Method::GET, path, Some(token), None).await
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        token: Option<&SecretString>,
        body: &impl Serialize,
    ) -> Result<T, ApiError> {
        self.send(Method::POST, path, token, Some(serde_json::to_vec(body).map_err(local)?)).await
    }

    pub async fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        token: Option<&SecretString>,
        json: Option<Vec<u8>>,
    ) -> Result<T, ApiError> {
        let mut request = Request::builder().method(method).uri(format!("{}{path}", self.base));
        if let Some(token) = token {
            let mut value = HeaderValue::from_str(token.expose_secret()).map_err(local)?;
            value.set_sensitive(true);
            request = request.header(TOKEN_HEADER, value);
        }
        if json.is_some() {
            request = request.header(CONTENT_TYPE, "application/json");
        }
        let (status, body) = self.exchange(request.body(json.unwrap_or_default()).map_err(local)?).await?;
        if status.is_success() {
            return serde_json::from_slice(&body).map_err(|error| local(format!("unreadable reply: {error}")));
        }
        let body: Value = serde_json::from_slice(&body).unwrap_or_default();
        let message = body["message"].as_str().map_or_else(|| status.to_string(), Into::into);
        Err(match self.transport {
            // The operator's codes are words. The API server's are numbers.
            _ if body["code"].is_string() => ApiError::Refused { code: status.as_u16(), message },
            Transport::ServiceProxy(_) => {
                ApiError::Refused { code: status.as_u16(), message: format!("{UNREACHED}: {message}") }
            }
            // A 404 from Cloudflare or a proxy must not pass for the operator's.
            Transport::Direct(_) => unreached(format!("{} answers {message}", self.base.trim_end_matches("/v1"))),
        })
    }

    async fn exchange(&self, request: Request<Vec<u8>>) -> Result<(StatusCode, Bytes), ApiError> {
        match &self.transport {
            Transport::ServiceProxy(client) => {
                call(async {
                    let reply = client.send(request.map(Into::into)).await?;
                    Ok((reply.status(), reply.into_body().collect_bytes().await?))
                })
                .await
            }
            Transport::Direct(client) => {
                let exchange = async {
                    let reply = client.execute(request.try_into()?).await?;
                    reqwest::Result::Ok((reply.status(), reply.bytes().await?))
                };
                exchange.await.map_err(|error| unreached(root_cause(&error)))
            }
        }
    }
}

/// A failure that may pass, after which the request may or may not have arrived.
pub fn unreached(cause: String) -> ApiError {
    ApiError::Refused { code: StatusCode::BAD_GATEWAY.as_u16(), message: format!("{UNREACHED}: {cause}") }
}

/// Whether a refusal came from something on the way, and so says nothing of what the operator thinks.
pub fn is_unreached(error: &ApiError) -> bool {
    matches!(error, ApiError::Refused { message, .. } if message.starts_with(UNREACHED))
}

/// Whether the operator itself has answered 404.
pub fn is_not_found(error: &ApiError) -> bool {
    error.code() == Some(404) && !is_unreached(error)
}

/// None in place of the operator's 404.
pub fn found<T>(reply: Result<T, ApiError>) -> Result<Option<T>, ApiError> {
    match reply {
        Err(error) if is_not_found(&error) => Ok(None),
        reply => reply.map(Some),
    }
}

fn local(error: impl ToString) -> ApiError {
    ApiError::Client(error.to_string())
}
