//! What one check of `doctor` or `explain` comes to.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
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

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
pub struct Check {
    pub check: String,
    #[serde(flatten)]
    pub finding: Finding,
}

impl Finding {
    pub fn ok(detail: impl Into<String>) -> Self {
        Self::Ok { detail: detail.into() }
    }

    pub fn failed(detail: impl ToString, fix: impl Into<String>) -> Self {
        Self::Failed { detail: detail.to_string(), fix: fix.into() }
    }

    pub fn is_failure(&self) -> bool {
        matches!(self, Self::Failed { .. })
    }

    pub fn of(self, check: &str) -> Check {
        Check { check: check.into(), finding: self }
    }
}
