//! A path or a URL with parts of the request in it.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Template(pub Vec<Piece>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Piece {
    Text(String),
    /// A group of the expression that matched the path. Empty if there is none.
    Group(usize),
    Scheme,
    Host,
    Path,
    /// A `?`, if there is a query.
    QueryMark,
    Query,
}
