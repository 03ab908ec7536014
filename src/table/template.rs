//! A path, a URL or a header's value with parts of the request in it.

use serde::{Deserialize, Serialize};

use super::Name;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
    /// The path and the query, escaped to be the value of a query's parameter.
    EscapedTarget,
    Method,
    Port,
    VisitorAddress,
    /// Empty if the request does not have the header.
    Header(Name),
}

impl Template {
    pub fn text(text: &str) -> Self {
        Self(vec![Piece::Text(text.into())])
    }

    /// The request's own path and query, after a prefix.
    pub fn target_after(prefix: &str) -> Self {
        Self(vec![Piece::Text(prefix.into()), Piece::Path, Piece::QueryMark, Piece::Query])
    }

    /// Whether two visitors who ask for the same URL could get different texts.
    pub fn depends_on_visitor(&self) -> bool {
        self.0.iter().any(|piece| matches!(piece, Piece::VisitorAddress | Piece::Header(_)))
    }
}
