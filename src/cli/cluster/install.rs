//! What an install of the operator publishes about itself.

use k8s_openapi::api::core::v1::ConfigMap;

use crate::resource::InstallReport;

/// The first three locate its HTTP API. Each is as the ConfigMap has it, and empty if that has none.
pub struct Install {
    pub namespace: String,
    pub service: String,
    pub port: String,
    /// None until a leader has written one.
    pub report: Option<InstallReport>,
}

impl From<ConfigMap> for Install {
    fn from(map: ConfigMap) -> Self {
        let mut data = map.data.unwrap_or_default();
        let [namespace, service, port, report] =
            ["namespace", "service", "port", InstallReport::KEY].map(|key| data.remove(key).unwrap_or_default());
        Self { namespace, service, port, report: serde_json::from_str(&report).ok() }
    }
}

impl Install {
    /// The way to its HTTP API, through the API server's Service proxy.
    pub fn proxy_path(&self) -> String {
        let [namespace, service, port] = [&self.namespace, &self.service, &self.port].map(|part| part.trim());
        format!("/api/v1/namespaces/{namespace}/services/{service}:{port}/proxy")
    }
}
