//! Who the controller is, and the settings that it acts on.

use super::Settings;
use crate::resource::{Domains, Hostname, InstallId, Problem, Reason, Tunnel, digest};

#[derive(Clone, Debug)]
pub struct Config {
    pub settings: Settings,
    pub domains: Domains,
    pub install: InstallId,
    /// The operator's own.
    pub namespace: String,
    /// Set if this serves the class that the release had before, until the admin confirms the change.
    pub former_class: Option<Problem>,
    /// What an admin confirms a change to these settings with.
    confirmation: String,
}

impl Config {
    pub fn new(settings: Settings, base: Hostname, install: InstallId, namespace: String) -> Self {
        let domains = Domains { base, entries: settings.domains.0.clone() };
        let entries = domains.entries.iter().map(|entry| match &entry.namespaces {
            Some(namespaces) => format!("{}={}", entry.name, namespaces.join(",")),
            None => entry.name.to_string(),
        });
        let entries = entries.collect::<Vec<String>>().join(" ");
        let hash = digest(&[&install.to_string(), &settings.class_name, domains.base.as_str(), &entries]);
        // The letter keeps Helm and YAML from reading it as a number.
        let confirmation = format!("c{}", hash.chars().take(7).collect::<String>());
        Self { settings, domains, install, namespace, former_class: None, confirmation }
    }

    /// The same release under the class that it had before.
    pub fn for_former_class(&self, class: &str, install: InstallId) -> Self {
        let harm =
            format!("className {} would leave the Tunnels of class {class} with no operator", self.settings.class_name);
        let usual = |class: &str| format!("cloudflare-tunnel-{class}").trim_end_matches("-default").to_owned();
        let ingress_class = self.settings.ingress_class.clone();
        let ingress_class =
            ingress_class.map(|name| if name == usual(&self.settings.class_name) { usual(class) } else { name });
        // Its GatewayClass went with the change, and is not made again.
        let gateway_class = self.settings.gateway_class.as_ref().map(|_| String::new());
        let settings = Settings { class_name: class.into(), ingress_class, gateway_class, ..self.settings.clone() };
        Self { settings, install, former_class: Some(self.held_back(&harm)), ..self.clone() }
    }

    pub fn serves(&self, tunnel: &Tunnel) -> bool {
        tunnel.spec.class_name == self.settings.class_name
    }

    /// Whether a spec names a hostname, for a Tunnel that may have yet to be admitted.
    pub fn may_ask_for(&self, tunnel: &Tunnel, name: &Hostname) -> bool {
        let base = &self.domains.base;
        let of_routes = tunnel.spec.routes.iter().filter_map(|route| route.own_hostname(base));
        let of_router = tunnel.spec.router_hostnames().map(|it| it.name.clone());
        let named = of_routes.chain(of_router).chain(tunnel.spec.more_hostnames(base));
        named.chain(self.install.default_hostnames(tunnel, base)).any(|asked| asked == *name)
    }

    /// It outlasts a change of class or install id.
    pub fn release(&self) -> Option<String> {
        self.settings.release_name.as_ref().map(|name| format!("{}/{name}", self.namespace))
    }

    pub fn confirmation(&self) -> &str {
        &self.confirmation
    }

    /// Whether the admin has agreed that these very settings may take URLs down.
    pub fn is_confirmed(&self) -> bool {
        self.settings.confirm_change.as_deref() == Some(self.confirmation())
    }

    /// `harm` says what a change of the settings would do.
    pub fn held_back(&self, harm: &str) -> Problem {
        let remedy = format!("the admin must undo the change, or set confirmChange={}", self.confirmation());
        Problem::new(Reason::ChangeNotConfirmed, format!("{harm}; {remedy}"))
    }
}
