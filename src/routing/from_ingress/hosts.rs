//! What an Ingress asks of a whole host. In ingress-nginx, all Ingresses of a host share one `server` block.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    conflicts::{Assignment, OpenPath},
    ingress::{Ingress, Target},
};
use crate::{
    resource::{Hostname, ServiceTarget},
    table::HeaderEdit,
};

/// The hosts of one namespace's Ingresses. None stands for the rules with no host.
pub struct Hosts<'a>(BTreeMap<&'a Option<Hostname>, Host<'a>>);

#[derive(Default)]
pub struct Host<'a> {
    /// Whether the `spec.tls` of any of its Ingresses covers the host.
    pub has_tls: bool,
    /// From the oldest `server-snippet` that has any.
    pub request_edits: &'a [HeaderEdit],
    pub response_edits: &'a [HeaderEdit],
    open: Vec<(&'a Ingress, &'a OpenPath<'a>)>,
}

/// The other names of each host.
pub type Aliases = BTreeMap<Hostname, Vec<Hostname>>;

impl<'a> Hosts<'a> {
    /// `assignments` has the oldest first.
    pub fn new(assignments: &'a [Assignment<'a>]) -> Self {
        let mut hosts: BTreeMap<&Option<Hostname>, Host> = BTreeMap::new();
        for Assignment { ingress, open, .. } in assignments {
            let snippet = &ingress.options.snippets.server;
            for path in &ingress.paths {
                let host = hosts.entry(&path.host).or_default();
                let is_covered = |name: &Hostname| ingress.tls_hosts.iter().any(|covering| covering.covers(name));
                host.has_tls |= path.host.as_ref().is_some_and(is_covered);
                if host.request_edits.is_empty() && host.response_edits.is_empty() {
                    (host.request_edits, host.response_edits) = (&snippet.request_edits, &snippet.response_edits);
                }
            }
            for open_path in open {
                hosts.entry(&open_path.path.host).or_default().open.push((ingress, open_path));
            }
        }
        Self(hosts)
    }

    pub fn get(&self, name: &Option<Hostname>) -> Option<&Host<'a>> {
        self.0.get(name)
    }
}

impl<'a> Host<'a> {
    /// The Service that gets the requests for a path, as they are, and its Ingress.
    pub fn service_at(&self, path: &str) -> Result<(&'a Ingress, &'a ServiceTarget), String> {
        let fitting = self.open.iter().filter(|(_, open_path)| open_path.wanted.path.takes(path));
        let best = fitting.min_by_key(|(_, open_path)| open_path.wanted.precedence());
        // An app that answers 200 at any path, as a single-page app does, would admit everyone.
        let Some(&(ingress, open_path)) = best.filter(|(_, open_path)| !open_path.wanted.path.takes("/")) else {
            return Err(format!("asks for {path}, and no Ingress of this host and namespace has a path for it but /"));
        };
        let options = &ingress.options;
        match open_path.target {
            Target::Service(service) if options.rewrite.is_none() && options.redirect.is_none() => {
                Ok((ingress, service))
            }
            _ => Err(format!(
                "asks for {path}, which Ingress {} rewrites or redirects: name a Service",
                ingress.key.name
            )),
        }
    }
}

/// A name is no alias if an Ingress has it as a host, or if it is already another host's alias.
pub fn aliases(ingresses: &[&Ingress]) -> Aliases {
    let all_paths = ingresses.iter().flat_map(|ingress| &ingress.paths);
    let mut taken: BTreeSet<&Hostname> = all_paths.flat_map(|path| &path.host).collect();
    let mut aliases = Aliases::new();
    for ingress in ingresses.iter().filter(|ingress| !ingress.options.aliases.is_empty()) {
        // The redirects of `app-root` come first among the paths, and not in the order of the rules.
        let mut of_rules = ingress.paths.iter().filter(|path| !matches!(path.served, Some((_, Target::Redirect(_)))));
        let Some(host) = of_rules.find_map(|path| path.host.as_ref()) else { continue };
        let free = ingress.options.aliases.iter().filter(|alias| taken.insert(alias));
        aliases.entry(host.clone()).or_default().extend(free.cloned());
    }
    aliases
}
