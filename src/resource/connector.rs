//! `spec.connector`: a user's settings for the cloudflared pods.
//!
//! Doc comments on these types are what `kubectl explain` shows.

use std::collections::BTreeMap;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Connector {
    /// How many cloudflared pods to run, from 1 to 20. Without it, the count starts at the admin's
    /// default, or else at 1, or 2 for a Gateway that admits other namespaces. It is then left to
    /// `kubectl scale` or an autoscaler.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 20))]
    pub replicas: Option<u8>,
    /// How cloudflared reaches Cloudflare: auto (the default), quic, or http2 where UDP is blocked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protocol: Option<Protocol>,
    /// Replaces the default requests and limits of the cloudflared container.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,
    /// The requests and limits of the router's container, in a pod that serves HTTP. Default: the
    /// admin's router.resources, or else the same as cloudflared's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub router_resources: Option<Resources>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Auto,
    Quic,
    Http2,
}

impl Protocol {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Quic => "quic",
            Self::Http2 => "http2",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Resources {
    /// What the pod is sure to get, such as {cpu: 100m, memory: 64Mi}.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "quantities")]
    pub requests: BTreeMap<String, Value>,
    /// The most that it may use.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "quantities")]
    pub limits: BTreeMap<String, Value>,
}

fn quantities(_: &mut SchemaGenerator) -> Schema {
    let quantity = |description: &str| {
        json!({
            "description": description,
            "x-kubernetes-int-or-string": true,
            "maxLength": 32,
            "x-kubernetes-validations": [{
                "rule": "type(self) == int ? self >= 0 : isQuantity(self) && !self.startsWith('-')",
                "message": "give a quantity such as 100m or 64Mi",
            }],
        })
    };
    json_schema!({
        "type": "object",
        "properties": {
            "cpu": quantity("Cores, such as 100m."),
            "memory": quantity("Bytes, such as 64Mi."),
            "ephemeral-storage": quantity("Bytes of local disk, such as 10Mi."),
        },
    })
}
