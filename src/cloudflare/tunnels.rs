//! The calls about tunnels, and the tokens that they give.

use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::{Method, RequestBuilder};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Map, Value, json};

use super::{Listing, Result, Rules, Session, TunnelId, error::gone_is_done};

const PER_PAGE: usize = 1000;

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
    pub fn stored(text: &str) -> Self {
        Self(text.into())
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
    fn a_stored_token_must_be_for_the_same_tunnel() {
        let stored = STANDARD.encode(r#"{"a":"account","t":"one","s":"c2VjcmV0"}"#);
        let token = ConnectorToken::stored(&stored);
        assert!(token.is_for(&"one".to_owned().into()));
        assert!(!format!("{token:?}").contains(&stored));
        assert!(!token.is_for(&"two".to_owned().into()));
        assert!(!ConnectorToken::stored("junk").is_for(&"one".to_owned().into()));
    }
}
