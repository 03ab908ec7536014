//! What the operator asks of a router, on the router's admin port.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::Request;
use crate::resource::Uid;

/// What a router has served since it was last asked.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Recent {
    pub requests: u64,
    pub errors: u64,
    pub bytes: u64,
    /// Up to [`Recent::MAX_SAMPLED`] of them, by the namespace of their route. The empty one stands for no route.
    pub samples: BTreeMap<Arc<str>, Vec<Request>>,
    pub failing: Vec<FailingRoute>,
}

impl Recent {
    pub const PATH: &str = "/recent";
    pub const MAX_SAMPLED: usize = 2000;
    pub const MAX_FAILING: usize = 1000;
}

/// A route with a backend that keeps failing.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FailingRoute {
    pub namespace: Arc<str>,
    pub route: Arc<str>,
    pub cause: String,
}

/// By the Tunnel whose routers report them. A Tunnel with none is not listed.
pub type FailingRoutes = HashMap<Uid, Vec<FailingRoute>>;

/// A request that is to be followed, and not sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Question {
    /// Such as `https://shop.example.com/cart?id=1`.
    pub url: String,
    pub method: String,
    /// Each name with its value.
    #[serde(default)]
    pub headers: Vec<(String, String)>,
}

impl Question {
    /// The router takes the asking namespace as the parameter `namespace`. With none, it tells of every namespace.
    pub const PATH: &str = "/explain";
}
