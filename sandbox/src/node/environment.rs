//! A container's environment variables, and their expansion in its arguments.

use std::{collections::BTreeMap, net::Ipv4Addr};

use anyhow::{Context, Result, bail};
use k8s_openapi::api::core::v1::EnvVarSource;
use kube::ResourceExt;

use super::{
    container::{Container, pod_field},
    volumes::Data,
};
use crate::fixed;

pub struct Variables {
    pub values: BTreeMap<String, String>,
    /// Set where the pod shares the node's network, and so must not listen on all addresses.
    only_address: Option<Ipv4Addr>,
}

impl Variables {
    pub async fn of(container: &Container) -> Result<Self> {
        let standard = [
            ("PATH", "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin".to_owned()),
            ("HOME", "/".to_owned()),
            ("HOSTNAME", container.pod.name_any()),
            ("KUBERNETES_SERVICE_HOST", fixed::GATEWAY.ip().to_string()),
            ("KUBERNETES_SERVICE_PORT", fixed::GATEWAY.port().to_string()),
        ];
        let of_image = container.built_image.iter().flat_map(|image| image.variables());
        let given = standard.into_iter().chain(of_image).chain(container.image.variables(&container.network));
        let only_address = container.network.is_the_nodes().then_some(container.network.address);
        let mut variables = Self { values: given.map(|(name, value)| (name.into(), value)).collect(), only_address };

        for source in container.spec.env_from.iter().flatten() {
            let data = match (&source.secret_ref, &source.config_map_ref) {
                (Some(secret), _) => container.secret(&secret.name, secret.optional).await?,
                (_, Some(map)) => container.config_map(&map.name, map.optional).await?,
                _ => Data::new(),
            };
            let prefix = source.prefix.as_deref().unwrap_or_default();
            variables.values.extend(data.iter().map(|(key, value)| (format!("{prefix}{key}"), text(value))));
        }
        for variable in container.spec.env.iter().flatten() {
            let value = match &variable.value_from {
                Some(source) => {
                    look_up(container, source).await.with_context(|| format!("variable {}", variable.name))?
                }
                None => Some(variables.expand(variable.value.as_deref().unwrap_or_default())),
            };
            variables.values.extend(value.map(|value| (variable.name.clone(), value)));
        }
        Ok(variables)
    }

    /// Replaces `$(NAME)` as Kubernetes does, and "all addresses" with the pod's own.
    pub fn expand(&self, template: &str) -> String {
        let mut expanded = String::new();
        let mut rest = template;
        while let Some((before, after)) = rest.split_once('$') {
            let reference = after.strip_prefix('(').and_then(|inner| inner.split_once(')'));
            let known = reference.and_then(|(name, after)| Some((self.values.get(name)?.as_str(), after)));
            let (value, after) = known.unwrap_or(("$", after.strip_prefix('$').unwrap_or(after)));
            expanded.extend([before, value]);
            rest = after;
        }
        expanded += rest;
        let Some(own) = self.only_address.map(|address| address.to_string()) else { return expanded };
        match expanded.as_str() {
            "::" | "0.0.0.0" => own,
            _ => expanded.replace("0.0.0.0:", &format!("{own}:")).replace("=0.0.0.0", &format!("={own}")),
        }
    }
}

/// `None` for an optional key that is missing.
async fn look_up(container: &Container, source: &EnvVarSource) -> Result<Option<String>> {
    let (data, key, optional) = if let Some(secret) = &source.secret_key_ref {
        (container.secret(&secret.name, secret.optional).await?, &secret.key, secret.optional)
    } else if let Some(map) = &source.config_map_key_ref {
        (container.config_map(&map.name, map.optional).await?, &map.key, map.optional)
    } else if let Some(field) = &source.field_ref {
        return pod_field(container, &field.field_path).map(Some);
    } else if source.resource_field_ref.as_ref().is_some_and(|field| field.resource == "limits.memory") {
        return memory_limit(container).map(|bytes| Some(bytes.to_string()));
    } else {
        bail!("the sandbox does not support its source");
    };
    match data.get(key) {
        None if optional != Some(true) => bail!("couldn't find key {key}"),
        value => Ok(value.map(|value| text(value))),
    }
}

/// In bytes.
fn memory_limit(container: &Container) -> Result<u64> {
    const OF_THE_NODE: &str = "16Gi";
    let limits = container.spec.resources.as_ref().and_then(|resources| resources.limits.as_ref());
    let limit = limits.and_then(|limits| limits.get("memory")).map_or(OF_THE_NODE, |quantity| &quantity.0);
    let units = [("Ki", 1 << 10), ("Mi", 1 << 20), ("Gi", 1 << 30), ("M", 1_000_000), ("G", 1_000_000_000), ("", 1)];
    let in_unit = |(unit, bytes): (&str, u64)| Some(limit.strip_suffix(unit)?.parse::<u64>().ok()? * bytes);
    units.into_iter().find_map(in_unit).with_context(|| format!("the sandbox cannot read the quantity {limit}"))
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expands_as_kubernetes_does() {
        let variables =
            Variables { values: [("A".into(), "1".into())].into(), only_address: Some(Ipv4Addr::new(10, 244, 0, 7)) };
        assert_eq!(variables.expand("$(A) $$(A) $(B) $A $"), "1 $(A) $(B) $A $");
        assert_eq!(variables.expand("--metrics=0.0.0.0:2000"), "--metrics=10.244.0.7:2000");
    }
}
