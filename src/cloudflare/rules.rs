//! A tunnel's ingress rules, as Cloudflare stores them and cloudflared reads them.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::resource::{Origin, digest};

/// A tunnel's whole configuration. The first rule that matches wins.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Rules {
    pub ingress: Vec<Rule>,
    /// Defaults for every rule. The operator never sets them, but reads them because someone else may.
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
    /// Options that someone else set, kept so that they count as drift.
    #[serde(flatten)]
    pub others: Map<String, Value>,
}

/// Makes cloudflared itself refuse a request that did not pass Access. It has no effect in the tunnel-wide defaults.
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

impl From<&Origin> for OriginRequest {
    fn from(origin: &Origin) -> Self {
        // Cloudflare may leave a false out when it echoes the rules, so none is sent.
        let flag = |value: Option<bool>| value.filter(|&set| set);
        Self {
            http_host_header: origin.host_header.clone(),
            connect_timeout: origin.connect_timeout_seconds,
            tls_timeout: origin.tls_timeout_seconds,
            keep_alive_timeout: origin.keep_alive_timeout_seconds,
            keep_alive_connections: origin.keep_alive_connections,
            origin_server_name: origin.server_name.clone(),
            no_tls_verify: flag(origin.no_tls_verify),
            http2_origin: flag(origin.http2),
            disable_chunked_encoding: flag(origin.disable_chunked_encoding),
            ..Self::default()
        }
    }
}

impl Rules {
    pub fn hash(&self) -> String {
        digest(&[&json!(self).to_string()])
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
}
