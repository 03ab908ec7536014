//! The operator's HTTP API, reached through the API server's Service proxy, so with no set-up.

use anyhow::{Context, Result};
use http::{HeaderValue, Request, header::CONTENT_TYPE, request::Builder};
use kube::Client;
use secrecy::{ExposeSecret, SecretString};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::cluster::{ApiError, Cluster, call, label};
use crate::wire::TOKEN_HEADER;

const UNREACHED: &str = "cannot reach the operator";

pub struct OperatorApi {
    client: Client,
    base: String,
}

impl OperatorApi {
    pub async fn locate(cluster: &Cluster) -> Result<Self> {
        let install = cluster.install().await.context("cannot find the operator")?;
        let install =
            install.filter(|it| [&it.namespace, &it.service, &it.port].iter().all(|part| label(part).is_ok()));
        let missing = || format!("no operator serves class {:?}: see `kubectl tunnel doctor`", cluster.class);
        let base = format!("{}/v1", install.with_context(missing)?.proxy_path());
        Ok(Self { client: cluster.client.clone(), base })
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str, token: &SecretString) -> Result<T, ApiError> {
        self.send(Request::get(format!("{}{path}", self.base)), Some(token), Vec::new()).await
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        token: Option<&SecretString>,
        body: &impl Serialize,
    ) -> Result<T, ApiError> {
        let request = Request::post(format!("{}{path}", self.base)).header(CONTENT_TYPE, "application/json");
        self.send(request, token, serde_json::to_vec(body).map_err(local)?).await
    }

    async fn send<T: DeserializeOwned>(
        &self,
        mut request: Builder,
        token: Option<&SecretString>,
        body: Vec<u8>,
    ) -> Result<T, ApiError> {
        if let Some(token) = token {
            let mut value = HeaderValue::from_str(token.expose_secret()).map_err(local)?;
            value.set_sensitive(true);
            request = request.header(TOKEN_HEADER, value);
        }
        let request = request.body(body.into()).map_err(local)?;
        let exchange = async {
            let reply = self.client.send(request).await?;
            Ok((reply.status(), reply.into_body().collect_bytes().await?))
        };
        let (status, body) = call(exchange).await?;
        if status.is_success() {
            return serde_json::from_slice(&body).map_err(|error| local(format!("unreadable reply: {error}")));
        }
        let body: Value = serde_json::from_slice(&body).unwrap_or_default();
        let message = body["message"].as_str().map_or_else(|| status.to_string(), Into::into);
        // The operator's codes are words. The API server's are numbers.
        let message = if body["code"].is_string() { message } else { format!("{UNREACHED}: {message}") };
        Err(ApiError::Refused { code: status.as_u16(), message })
    }
}

/// Whether a refusal is the API server's, and so says nothing of what the operator thinks.
pub fn is_unreached(error: &ApiError) -> bool {
    matches!(error, ApiError::Refused { message, .. } if message.starts_with(UNREACHED))
}

/// Whether the operator itself has answered 404.
pub fn is_not_found(error: &ApiError) -> bool {
    error.code() == Some(404) && !is_unreached(error)
}

fn local(error: impl ToString) -> ApiError {
    ApiError::Client(error.to_string())
}
