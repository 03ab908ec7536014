//! A change to one header, whose value may depend on the request.

use serde::{Deserialize, Serialize};

use super::{Name, Template};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HeaderEdit {
    pub action: EditAction,
    pub name: Name,
    /// An empty value is never sent, so setting one removes the header.
    pub value: Template,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum EditAction {
    Set,
    Add,
    /// Adds the header only to a response that is a success or a redirect.
    AddOnSuccess,
}

impl HeaderEdit {
    pub fn set(name: &'static str, value: Template) -> Self {
        Self { action: EditAction::Set, name: Name(http::HeaderName::from_static(name)), value }
    }
}
