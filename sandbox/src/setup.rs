//! What one sandbox is made of.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// Chooses the [`Versions`] of every sandbox that names none.
pub const VERSIONS_VARIABLE: &str = "SANDBOX_VERSIONS";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Setup {
    /// If absent, those that `SANDBOX_VERSIONS` names, or else the newest.
    pub versions: Option<Versions>,
    pub install: Install,
    /// For the chart, each as `KEY=VALUE`.
    pub values: Vec<String>,
    pub gateway_api: GatewayApi,
    /// Whether it has the programs of the Gateway API's conformance suite.
    pub conformance: bool,
    /// Whether the operator and the routers run from the image that the Dockerfile builds.
    pub image: bool,
}

/// Whether a sandbox has the Gateway API's CRDs, which take a second to install.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum GatewayApi {
    #[default]
    Absent,
    /// In the folder `SANDBOX_GATEWAY_CRDS`, for the test to install.
    AtHand,
    /// Before the chart.
    Installed,
    /// The same, from the experimental channel, which has `retry` and `sessionPersistence`.
    Experimental,
}

/// Of Kubernetes, kubectl and Helm: the two ends of what the README promises.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
pub enum Versions {
    /// Kubernetes 1.37 and Helm 4
    Newest,
    /// Kubernetes 1.30 and Helm 3
    Oldest,
}

/// The operator that a sandbox starts with.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Install {
    #[default]
    WorkingTree,
    /// The chart, operator and plugin of this commit.
    Release(String),
    /// None, and no CRD: the test installs the chart itself.
    Nothing,
}

impl Setup {
    pub fn with_values(values: &[impl AsRef<str>]) -> Self {
        Self { values: values.iter().map(|value| value.as_ref().into()).collect(), ..Self::default() }
    }

    pub(crate) fn versions(&self) -> anyhow::Result<Versions> {
        match (self.versions, std::env::var(VERSIONS_VARIABLE)) {
            (Some(versions), _) => Ok(versions),
            (None, Ok(name)) => Versions::from_str(&name, true)
                .map_err(|_| anyhow::anyhow!("{VERSIONS_VARIABLE} is `newest` or `oldest`, not {name:?}")),
            (None, Err(_)) => Ok(Versions::Newest),
        }
    }
}
