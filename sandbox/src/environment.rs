//! The variables that lead a command to the parts of its sandbox.

use std::collections::BTreeMap;

use crate::{fixed, host, layout::Layout, node};

pub type Environment = BTreeMap<String, String>;

pub fn environment(layout: &Layout, api_url: Option<String>) -> Environment {
    let text = |path: std::path::PathBuf| path.display().to_string();
    let variables = [
        ("PATH", format!("{}:{}:{}", text(layout.bin()), text(layout.tools()), host::system_path())),
        ("KUBECONFIG", text(layout.kubeconfig())),
        // Every sandbox has the same address, so they cannot share what kubectl remembers of it.
        ("KUBECACHEDIR", text(layout.kubectl_cache())),
        ("CLOUDFLARE_BASE_URL", fixed::cloudflare_url()),
        ("CLOUDFLARE_API_TOKEN", fixed::API_TOKEN.into()),
        ("CLOUDFLARE_ACCOUNT_ID", fixed::ACCOUNT_ID.into()),
        ("CLOUDFLARE_ZONE_ID", fixed::ZONE_ID.into()),
        ("CLOUDFLARE_BASE_DOMAIN", fixed::BASE_DOMAIN.into()),
        ("SANDBOX_EDGE_URL", format!("http://{}", fixed::EDGE_FOR_VISITORS)),
        ("SANDBOX_CONTROL_URL", format!("http://{}", fixed::CONTROL)),
        ("SANDBOX_LOGS", text(layout.logs())),
    ];
    let optional = [
        api_url.map(|url| ("TUNNEL_API_URL", url)),
        layout.release().exists().then(|| ("SANDBOX_RELEASE", text(layout.release()))),
        layout.gateway_crds().exists().then(|| ("SANDBOX_GATEWAY_CRDS", text(layout.gateway_crds().join("")))),
    ];
    let all =
        variables.into_iter().chain(optional.into_iter().flatten()).chain(node::edge_variables(&text(layout.ca())));
    all.map(|(name, value)| (name.to_owned(), value)).collect()
}
