//! Finds the Tunnel that a user means.

use anyhow::{Context, Result, bail};
use kube::ResourceExt;

use super::{account::Account, cluster::label};
use crate::resource::{Hostname, Tunnel};

#[derive(Debug, thiserror::Error)]
#[error("no tunnel in namespace {namespace} has the name, slug, hostname or id {wanted:?}: see `kubectl tunnel list`")]
pub struct NotFound {
    namespace: String,
    wanted: String,
}

/// Looks `wanted` up as a name, `namespace/name`, slug, hostname, URL, UID or Cloudflare tunnel id.
pub async fn find(account: &Account, wanted: &str) -> Result<Tunnel> {
    let wanted = &wanted.trim().to_lowercase();
    let qualified = wanted.split_once('/').and_then(|(namespace, name)| Some((label(namespace).ok()?, name)));
    let (namespace, wanted) = qualified.unwrap_or_else(|| (account.namespace().to_owned(), wanted));
    let wanted = wanted.trim();

    // By name first: that is all that a CI job's role may allow.
    if label(wanted).is_ok()
        && let Ok(Some(tunnel)) = account.get(&namespace, wanted).await
    {
        return Ok(tunnel);
    }
    let all = account.list_in(Some(&namespace)).await.with_context(|| format!("cannot look up {wanted:?}"))?;
    choose(all, wanted)?.ok_or_else(|| NotFound { namespace, wanted: wanted.into() }.into())
}

/// The hostname of a URL, whose scheme may be left out.
pub fn hostname_in(url: &str) -> Option<Hostname> {
    let after_scheme = url.split_once("://").map_or(url, |(_, rest)| rest);
    after_scheme.split([':', '/', '?', '#']).next()?.parse().ok()
}

/// The Tunnel that matches `wanted` best. A tie is an error.
fn choose(mut tunnels: Vec<Tunnel>, wanted: &str) -> Result<Option<Tunnel>> {
    let rank = |tunnel: &Tunnel| match_strength(tunnel, wanted);
    let Some(best) = tunnels.iter().filter_map(rank).max() else { return Ok(None) };
    tunnels.retain(|tunnel| rank(tunnel) == Some(best));
    if tunnels.len() > 1 {
        let names: Vec<_> = tunnels.iter().map(ResourceExt::name_any).collect();
        bail!("{wanted:?} could mean any of {}: give the name", names.join(", "));
    }
    Ok(tunnels.pop())
}

/// How well a Tunnel matches what the user typed, weakest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum MatchStrength {
    /// The Tunnel asks for the hostname, which another Tunnel may hold.
    RequestsHostname,
    HoldsHostname,
    NameOrId,
}

fn match_strength(tunnel: &Tunnel, wanted: &str) -> Option<MatchStrength> {
    let (spec, status) = (&tunnel.spec, tunnel.status_or_empty());
    let hostname = hostname_in(wanted);
    let is_meant = |name: &Hostname| hostname.as_ref().map_or(name.first_label() == wanted, |meant| meant == name);

    if [&tunnel.metadata.name, &tunnel.metadata.uid, &status.tunnel_id].iter().any(|id| id.as_deref() == Some(wanted)) {
        Some(MatchStrength::NameOrId)
    } else if status.held_hostnames().any(is_meant) {
        Some(MatchStrength::HoldsHostname)
    } else {
        let mut asked_for = status.hostnames.iter().map(|hostname| &hostname.name).chain(&spec.hostname);
        let has_slug = spec.slug.as_ref().is_some_and(|slug| slug.as_str() == wanted);
        (asked_for.any(is_meant) || has_slug).then_some(MatchStrength::RequestsHostname)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn tunnel(name: &str, held: bool) -> Tunnel {
        let mut tunnel = Tunnel::fixture("dev", name, json!({"slug": "shop"}));
        let status =
            json!({"tunnelId": format!("id-{name}"), "hostnames": [{"name": "shop.example.com", "held": held}]});
        tunnel.status = serde_json::from_value(status).unwrap();
        tunnel
    }

    #[test]
    fn a_hostname_means_its_holder_and_an_id_means_anyone() {
        let chosen =
            |wanted| choose(vec![tunnel("a", false), tunnel("b", true)], wanted).unwrap().map(|t| t.name_any());
        let urls = ["https://Shop.example.com/", "https://shop.example.com/api?a=b://c", "shop.example.com/api"];
        for holder in ["shop", "shop.example.com", "tcp://shop.example.com:5432"].into_iter().chain(urls) {
            assert_eq!(chosen(holder).as_deref(), Some("b"), "{holder}");
        }
        assert_eq!(chosen("id-a").as_deref(), Some("a"));
        assert_eq!(chosen("shop.example.org"), None);
    }

    #[test]
    fn a_tie_is_never_guessed() {
        let error = choose(vec![tunnel("a", false), tunnel("b", false)], "shop").unwrap_err();
        assert_eq!(error.to_string(), r#""shop" could mean any of a, b: give the name"#);
    }
}
