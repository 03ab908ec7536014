//! The API calls for Cloudflare tunnels: their lifecycle, tokens, connectors and ingress rules.

use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::{Method, RequestBuilder};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Map, Value, json};

use super::{
    Error, Listing, Result, Rules, Session, TunnelId,
    error::{Cause, ignore_not_found},
    lenient::or_default,
};

const PER_PAGE: usize = 1000;
const NONEXISTENT_TUNNEL_ID: &str = "00000000-0000-4000-8000-000000000000";
const SECRET_BYTES: usize = 32;

#[derive(Clone, Debug, Deserialize)]
pub struct TunnelSummary {
    pub id: TunnelId,
    #[serde(default, deserialize_with = "or_default")]
    pub name: String,
    pub deleted_at: Option<String>,
    pub config_src: Option<String>,
    /// Only in the reply to a creation, and not always there.
    pub token: Option<ConnectorToken>,
}

impl TunnelSummary {
    pub fn is_locally_managed(&self) -> bool {
        self.config_src.as_deref() == Some("local")
    }
}

/// One running cloudflared.
#[derive(Deserialize)]
struct Connector {
    id: String,
    #[serde(default, deserialize_with = "or_default")]
    conns: Vec<Value>,
}

/// The token that cloudflared connects with. `Debug` redacts it.
#[derive(Clone, Debug, Deserialize)]
pub struct ConnectorToken(SecretString);

impl ConnectorToken {
    pub fn stored(text: &str) -> Self {
        Self(text.into())
    }

    /// The id of the token's tunnel. None if the token is malformed.
    pub fn tunnel(&self) -> Option<TunnelId> {
        #[derive(Deserialize)]
        struct Claims {
            t: TunnelId,
        }
        let json = STANDARD.decode(self.expose()).ok()?;
        serde_json::from_slice::<Claims>(&json).ok().map(|claims| claims.t)
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }
}

impl PartialEq for ConnectorToken {
    fn eq(&self, other: &Self) -> bool {
        self.expose() == other.expose()
    }
}

impl Session<'_> {
    /// If the connector `has_own_rules`, the tunnel is created as locally managed, and stays so until rules are put.
    /// Otherwise the edge would replace the connector's rules with an empty set.
    pub async fn create_tunnel(&self, name: &str, has_own_rules: bool) -> Result<TunnelSummary> {
        let body = json!({"name": name, "config_src": if has_own_rules { "local" } else { "cloudflare" }});
        self.call("create a tunnel", self.account_request(Method::POST, &["cfd_tunnel"]).json(&body)).await
    }

    pub async fn rename_tunnel(&self, id: &TunnelId, name: &str) -> Result<()> {
        let request = self.tunnel_request(Method::PATCH, id, &[]).json(&json!({"name": name}));
        self.call::<IgnoredAny>("rename a tunnel", request).await.map(drop)
    }

    pub async fn tunnels_with_prefix(&self, prefix: &str) -> Result<Listing<TunnelSummary>> {
        let filters = [("include_prefix", prefix), ("is_deleted", "false")];
        let request = || self.account_request(Method::GET, &["cfd_tunnel"]).query(&filters);
        self.list("list tunnels", PER_PAGE, |tunnel: &TunnelSummary| tunnel.id.as_str(), request).await
    }

    /// None if the tunnel does not exist. Cloudflare still returns a deleted tunnel, with `deleted_at` set.
    pub async fn tunnel(&self, id: &TunnelId) -> Result<Option<TunnelSummary>> {
        match self.call("read a tunnel", self.tunnel_request(Method::GET, id, &[])).await {
            Err(error) if error.is_gone() => Ok(None),
            result => result.map(Some),
        }
    }

    pub async fn connector_token(&self, id: &TunnelId) -> Result<ConnectorToken> {
        self.call("read a tunnel's token", self.tunnel_request(Method::GET, id, &["token"])).await
    }

    /// Gives the tunnel a new token, and returns the ids of its connectors. They keep serving with the old token, but
    /// cannot reconnect.
    pub async fn rotate_token(&self, id: &TunnelId) -> Result<Vec<String>> {
        let secret = STANDARD.encode(rand::random::<[u8; SECRET_BYTES]>());
        let request = self.tunnel_request(Method::PATCH, id, &[]).json(&json!({"tunnel_secret": secret}));
        self.call::<IgnoredAny>("rotate a tunnel's token", request).await?;
        self.connectors(id).await
    }

    /// The ids of the connectors that take requests.
    pub async fn connectors(&self, id: &TunnelId) -> Result<Vec<String>> {
        let request = self.tunnel_request(Method::GET, id, &["connections"]);
        let connectors: Vec<Connector> = self.call("list a tunnel's connectors", request).await?;
        // Cloudflare goes on listing a lost connection for some minutes.
        let is_live =
            |connector: &Connector| connector.conns.iter().any(|connection| connection["is_pending_reconnect"] != true);
        Ok(connectors.into_iter().filter(is_live).map(|connector| connector.id).collect())
    }

    /// Disconnects the `unwanted` connectors that are still connected. Returns the ids of the remaining connectors.
    pub async fn disconnect(&self, id: &TunnelId, unwanted: &[String]) -> Result<Vec<String>> {
        let (to_disconnect, others): (Vec<String>, Vec<String>) =
            self.connectors(id).await?.into_iter().partition(|connector| unwanted.contains(connector));
        for connector in to_disconnect {
            let request = self.tunnel_request(Method::DELETE, id, &["connections"]).query(&[("client_id", connector)]);
            ignore_not_found(self.call::<IgnoredAny>("disconnect a connector", request).await)?;
        }
        Ok(others)
    }

    /// Fails if the API token may not manage tunnels. A listing cannot show this, because without the permission it is
    /// just empty. Reading a tunnel's token needs the permission, and changes nothing.
    pub async fn check_permission(&self) -> Result<()> {
        let request = self.tunnel_request(Method::GET, &NONEXISTENT_TUNNEL_ID.to_owned().into(), &["token"]);
        match self.call::<IgnoredAny>("manage tunnels", request).await {
            Err(error) if error.is_unauthorized() => Err(error),
            // Cloudflare rejected the made-up id, so it accepted the API token.
            Err(error) if error.is_gone() || error.is_permanent() => Ok(()),
            Err(error) => Err(error),
            Ok(_) => Ok(()),
        }
    }

    /// None if the tunnel has no rules, or ones that this client could not have written.
    pub async fn rules(&self, id: &TunnelId) -> Result<Option<Rules>> {
        let mut reply: Map<String, Value> =
            self.call("read ingress rules", self.tunnel_request(Method::GET, id, &["configurations"])).await?;
        Ok(reply.remove("config").and_then(|config| serde_json::from_value(config).ok()))
    }

    pub async fn put_rules(&self, id: &TunnelId, rules: &Rules) -> Result<()> {
        let operation = "put ingress rules";
        let request = self.tunnel_request(Method::PUT, id, &["configurations"]).json(&json!({"config": rules}));
        let stored: Value = self.call(operation, request).await?;
        // The connectors of a locally managed tunnel would never get the rules.
        if stored["source"] == "local" { Err(Error { operation, cause: Cause::StillLocal }) } else { Ok(()) }
    }

    /// Deletes a tunnel, disconnecting whatever is still connected to it.
    pub async fn delete_tunnel(&self, id: &TunnelId) -> Result<()> {
        let delete = async || {
            let request = self.tunnel_request(Method::DELETE, id, &[]).query(&[("cascade", true)]);
            ignore_not_found(self.call::<IgnoredAny>("delete a tunnel", request).await)
        };
        match delete().await {
            // cloudflared relies on `cascade`, but the API reference does not promise it.
            Err(error) if error.has_connections() => {
                let request = self.tunnel_request(Method::DELETE, id, &["connections"]);
                ignore_not_found(self.call::<IgnoredAny>("disconnect a tunnel", request).await)?;
                delete().await
            }
            result => result,
        }
    }

    fn tunnel_request(&self, method: Method, id: &TunnelId, rest: &[&str]) -> RequestBuilder {
        self.account_request(method, &[&["cfd_tunnel", id.as_str()], rest].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_names_its_tunnel_and_does_not_print() {
        let stored = STANDARD.encode(r#"{"a":"account","t":"one","s":"c2VjcmV0"}"#);
        let token = ConnectorToken::stored(&stored);
        assert_eq!(token.tunnel(), Some("one".to_owned().into()));
        assert!(!format!("{token:?}").contains(&stored));
        assert_eq!(ConnectorToken::stored("junk").tunnel(), None);
    }
}
