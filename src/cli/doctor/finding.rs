//! What a check comes to.

use serde::Serialize;

pub const INSTALL: &str = "An admin must install the tunnel-operator Helm chart.";

#[derive(Debug, PartialEq, Serialize)]
#[serde(tag = "result", rename_all = "lowercase")]
pub enum Finding {
    Ok {
        detail: String,
    },
    Warning {
        detail: String,
        fix: String,
    },
    Failed {
        detail: String,
        fix: String,
    },
    /// It cannot be checked until an earlier failure is fixed.
    Skipped,
}

#[derive(Serialize)]
pub struct Check {
    pub check: &'static str,
    #[serde(flatten)]
    pub finding: Finding,
}

pub fn ok(detail: impl Into<String>) -> Finding {
    Finding::Ok { detail: detail.into() }
}

pub fn failed(detail: impl ToString, fix: impl Into<String>) -> Finding {
    Finding::Failed { detail: detail.to_string(), fix: fix.into() }
}
