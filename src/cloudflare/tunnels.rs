//! Tunnels, their tokens and their ingress rules.

use std::fmt;

use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::{Method, RequestBuilder};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::{Map, Value, json};

use super::{Listing, Result, Session, error::gone_is_done};
use crate::resource::digest;

const PER_PAGE: usize = 1000;
const CNAME_SUFFIX: &str = ".cfargotunnel.com";

#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
pub struct TunnelId(String);

impl TunnelId {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// What a CNAME points at to reach this tunnel.
    pub fn cname_target(&self) -> String {
        format!("{self}{CNAME_SUFFIX}")
    }

    pub(super) fn from_cname_target(target: &str) -> Option<Self> {
        let id = uuid::Uuid::try_parse(target.to_ascii_lowercase().strip_suffix(CNAME_SUFFIX)?).ok()?;
        Some(Self(id.to_string()))
    }
}

impl From<String> for TunnelId {
    fn from(id: String) -> Self {
        Self(id)
    }
}

impl fmt::Display for TunnelId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[derive(Clone, Debug, Deserialize)]
pub struct TunnelSummary {
    pub id: TunnelId,
    pub name: String,
    /// Only in the reply to a creation, and not always there.
    pub token: Option<ConnectorToken>,
}

/// What cloudflared connects with. It does not print.
#[derive(Clone, Debug, Deserialize)]
pub struct ConnectorToken(SecretString);

impl ConnectorToken {
    pub fn stored(bytes: &[u8]) -> Self {
        Self(String::from_utf8_lossy(bytes).as_ref().into())
    }

    pub fn is_for(&self, tunnel: &TunnelId) -> bool {
        #[derive(Deserialize)]
        struct Claims {
            t: TunnelId,
        }
        let json = STANDARD.decode(self.expose()).unwrap_or_default();
        serde_json::from_slice::<Claims>(&json).is_ok_and(|claims| claims.t == *tunnel)
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }
}

/// A tunnel's whole configuration. The first rule that matches wins.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Rules {
    pub ingress: Vec<Rule>,
    /// Defaults for every rule. Never set here, but read, since someone else may set them.
    #[serde(skip_serializing_if = "OriginRequest::is_empty")]
    pub origin_request: OriginRequest,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Rule {
    #[serde(skip_serializing_if = "String::is_empty")]
    pub hostname: String,
    /// A Go regular expression, which matches anywhere unless it is anchored.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub path: String,
    pub service: String,
    #[serde(skip_serializing_if = "OriginRequest::is_empty")]
    pub origin_request: OriginRequest,
}

/// cloudflared's options for reaching an origin. Times are in seconds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OriginRequest {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http_host_header: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connect_timeout: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls_timeout: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_alive_timeout: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_alive_connections: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin_server_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_pool: Option<String>,
    #[serde(rename = "noTLSVerify", skip_serializing_if = "Option::is_none")]
    pub no_tls_verify: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http2_origin: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disable_chunked_encoding: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access: Option<AccessCheck>,
    /// Options that someone else set, kept so that they count as a difference.
    #[serde(flatten)]
    pub others: Map<String, Value>,
}

/// Has cloudflared itself refuse a request that did not pass Access. It works on a rule only.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AccessCheck {
    pub required: bool,
    pub team_name: String,
    pub aud_tag: Vec<String>,
}

impl OriginRequest {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

impl Rules {
    pub fn hash(&self) -> String {
        digest(&[&json!(self).to_string()])
    }
}

impl Session<'_> {
    pub async fn create_tunnel(&self, name: &str) -> Result<TunnelSummary> {
        let body = json!({"name": name, "config_src": "cloudflare"});
        self.call("create a tunnel", self.account_request(Method::POST, &["cfd_tunnel"]).json(&body)).await
    }

    pub async fn find_tunnel(&self, name: &str) -> Result<Option<TunnelSummary>> {
        let found = self.list_tunnels(("name", name)).await?.whole()?;
        Ok(found.into_iter().find(|tunnel| tunnel.name == name))
    }

    pub async fn tunnels_with_prefix(&self, prefix: &str) -> Result<Listing<TunnelSummary>> {
        self.list_tunnels(("include_prefix", prefix)).await
    }

    /// The name that a tunnel has, or had when it was deleted.
    pub async fn tunnel_name(&self, id: &TunnelId) -> Result<Option<String>> {
        match self.call::<TunnelSummary>("read a tunnel", self.tunnel_request(Method::GET, id, &[])).await {
            Ok(tunnel) => Ok(Some(tunnel.name)),
            Err(error) if error.is_gone() => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub async fn connector_token(&self, id: &TunnelId) -> Result<ConnectorToken> {
        self.call("read a tunnel's token", self.tunnel_request(Method::GET, id, &["token"])).await
    }

    /// None if the tunnel has no rules, or ones that this client could not have written.
    pub async fn rules(&self, id: &TunnelId) -> Result<Option<Rules>> {
        let mut reply: Map<String, Value> =
            self.call("read ingress rules", self.tunnel_request(Method::GET, id, &["configurations"])).await?;
        Ok(reply.remove("config").and_then(|config| serde_json::from_value(config).ok()))
    }

    pub async fn put_rules(&self, id: &TunnelId, rules: &Rules) -> Result<()> {
        let request = self.tunnel_request(Method::PUT, id, &["configurations"]).json(&json!({"config": rules}));
        self.call::<IgnoredAny>("put ingress rules", request).await.map(drop)
    }

    /// Deletes a tunnel, disconnecting whatever is still connected to it.
    pub async fn delete_tunnel(&self, id: &TunnelId) -> Result<()> {
        let delete = async || {
            let request = self.tunnel_request(Method::DELETE, id, &[]).query(&[("cascade", true)]);
            gone_is_done(self.call::<IgnoredAny>("delete a tunnel", request).await)
        };
        match delete().await {
            // cloudflared relies on `cascade`, but the API reference does not promise it.
            Err(error) if error.has_connections() => {
                let request = self.tunnel_request(Method::DELETE, id, &["connections"]);
                gone_is_done(self.call::<IgnoredAny>("disconnect a tunnel", request).await)?;
                delete().await
            }
            result => result,
        }
    }

    async fn list_tunnels(&self, filter: (&str, &str)) -> Result<Listing<TunnelSummary>> {
        let request = || self.account_request(Method::GET, &["cfd_tunnel"]).query(&[filter, ("is_deleted", "false")]);
        self.list("list tunnels", PER_PAGE, |tunnel: &TunnelSummary| tunnel.id.as_str(), request).await
    }

    fn tunnel_request(&self, method: Method, id: &TunnelId, rest: &[&str]) -> RequestBuilder {
        self.account_request(method, &[&["cfd_tunnel", id.as_str()], rest].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_cloudflare_adds_to_rules_is_no_difference() {
        let read = |value| serde_json::from_value::<Rules>(value).unwrap();
        let sent = read(json!({"ingress": [{"service": "http_status:404"}]}));
        let echoed = json!({"warp-routing": {"enabled": false}, "ingress": [{"originRequest": {}, "service": "http_status:404"}]});
        let edited = json!({"ingress": [{"originRequest": {"proxyType": "socks"}, "service": "http_status:404"}]});
        assert_eq!(read(echoed), sent);
        assert_ne!(read(edited), sent);
    }

    #[test]
    fn a_stored_token_must_be_for_the_same_tunnel() {
        let stored = STANDARD.encode(r#"{"a":"account","t":"one","s":"c2VjcmV0"}"#);
        let token = ConnectorToken::stored(stored.as_bytes());
        assert!(token.is_for(&TunnelId("one".into())));
        assert!(!format!("{token:?}").contains(&stored));
        assert!(!token.is_for(&TunnelId("two".into())));
        assert!(!ConnectorToken::stored(b"junk").is_for(&TunnelId("one".into())));
    }
}
