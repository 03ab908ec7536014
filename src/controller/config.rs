//! Who the controller is, and the settings that it acts on.

use std::collections::BTreeMap;

use serde_json::json;

use super::Settings;
use crate::resource::{
    DomainLogin, Domains, GROUP, Hostname, InstallId, LoginHostname, Phase, Problem, Reason, ReliedOn, Route, Tunnel,
    digest,
};

#[derive(Clone, Debug)]
pub struct Config {
    pub settings: Settings,
    pub domains: Domains,
    /// By domain: those of the entries, and those that are held back.
    pub domain_logins: BTreeMap<Hostname, DomainLogin>,
    pub install: InstallId,
    /// The operator's own.
    pub namespace: String,
    /// Set if this serves the class that the release had before, until the admin confirms the change.
    pub former_class: Option<Problem>,
    /// Set if `settings` keep something that the admin has taken out, until the admin confirms that.
    pub unconfirmed: Option<Problem>,
    /// The class of Ingresses that is served beside the new one meanwhile.
    pub former_ingress_class: Option<String>,
    /// What an admin confirms a change to these settings with.
    confirmation: String,
}

impl Config {
    pub fn new(settings: Settings, base: Hostname, install: InstallId, namespace: String) -> Self {
        let login = settings.login.hostname.clone().map(|name| LoginHostname { name, namespace: namespace.clone() });
        let domains = Domains { base, entries: settings.domains.0.clone(), login };
        let mut entries: Vec<String> = Vec::new();
        for entry in &domains.entries {
            entries.push(match &entry.namespaces {
                Some(namespaces) => format!("{}={}", entry.name, namespaces.join(",")),
                None => entry.name.to_string(),
            });
            entries.extend(entry.gateways.iter().map(|namespace| format!("gateway={namespace}")));
        }
        entries.extend(domains.login.iter().map(|login| format!("login={}", login.name)));
        let entries = entries.join(" ");
        let domain_logins: BTreeMap<Hostname, DomainLogin> =
            domains.entries.iter().filter_map(|entry| Some((entry.name.clone(), entry.login.clone()?))).collect();
        let mut logins = format!("{} {}", settings.default_access().is_some(), settings.require_access);
        if !domain_logins.is_empty() {
            logins += &json!(domain_logins).to_string();
        }
        let ingress_class = settings.ingress_class.as_deref().unwrap_or_default();
        let hash = digest(&[
            &install.to_string(),
            &settings.class_name,
            domains.base.as_str(),
            &entries,
            &logins,
            ingress_class,
        ]);
        // The letter keeps Helm and YAML from reading it as a number.
        let confirmation = format!("c{}", hash.chars().take(7).collect::<String>());
        Self {
            settings,
            domains,
            domain_logins,
            install,
            namespace,
            former_class: None,
            unconfirmed: None,
            former_ingress_class: None,
            confirmation,
        }
    }

    /// With the settings that these Tunnels rely on, if to drop them would open a URL or delete a record.
    pub fn holding_back<'a>(&self, tunnels: impl Iterator<Item = &'a Tunnel>) -> Self {
        let (mut held, new) = (self.clone(), &self.settings);
        // A failed Tunnel has no URL, and its status is not written again when the settings change.
        let is_live =
            |tunnel: &Tunnel| tunnel.deleted_at().is_none() && tunnel.status_or_empty().phase != Some(Phase::Failed);
        let live = tunnels.filter(|tunnel| self.serves(tunnel) && is_live(tunnel) && !self.is_confirmed());
        for old in live.filter_map(|tunnel| tunnel.status_or_empty().relies_on.as_ref()) {
            if new.default_access().is_none()
                && !new.require_access
                && (old.default_access.is_some() || old.require_access)
            {
                held.settings.default_access = old.default_access.clone().unwrap_or_default();
                held.settings.require_access = old.require_access;
                let setting = if old.default_access.is_some() { "defaultAccess" } else { "requireAccess" };
                held.unconfirmed = Some(self.held_back(&format!(
                    "without {setting}, whatever has no login of its own would be open to everyone"
                )));
            }
            for (domain, login) in &old.domain_logins {
                let policy = self.login_policy(domain);
                if policy.may_be_public() && policy.domain != Some(domain) {
                    held.domain_logins.insert(domain.clone(), login.clone());
                    held.unconfirmed = Some(
                        self.held_back(&format!("without the login in domains, {domain} would be open to everyone")),
                    );
                }
            }
            if let Some((old, new)) =
                old.ingress_class.as_ref().zip(new.ingress_class.as_ref()).filter(|(old, new)| old != new)
            {
                held.former_ingress_class = Some(old.clone());
                held.unconfirmed = Some(
                    self.held_back(&format!("ingressClass.name {new} would take down the Ingresses of class {old}")),
                );
            }
        }
        held
    }

    /// What [`holding_back`](Self::holding_back) is to find in a Tunnel's status.
    pub fn relied_on_by(&self, tunnel: &Tunnel) -> Option<ReliedOn> {
        let settings = &self.settings;
        let may_open =
            !self.is_for_login(tunnel) && tunnel.spec.access.as_ref().is_none_or(|access| !access.exempt.is_empty());
        let ingress_gateway = settings.ingress_gateway.as_ref().map(|(namespace, name)| (&**namespace, Some(&**name)));
        let has_ingresses =
            tunnel.serves_ingresses() || ingress_gateway == Some((tunnel.namespace_name(), tunnel.gateway()));
        let relied_on = ReliedOn {
            domain_logins: self
                .domain_logins_of(tunnel)
                .into_iter()
                .filter(|(_, login)| may_open && login.access().is_some())
                .collect(),
            default_access: settings.default_access().filter(|_| may_open).cloned(),
            require_access: settings.require_access && may_open,
            ingress_class: self
                .former_ingress_class
                .as_ref()
                .or(settings.ingress_class.as_ref())
                .filter(|_| has_ingresses)
                .cloned(),
        };
        (relied_on != ReliedOn::default()).then_some(relied_on)
    }

    /// The `controllerName` of this install's GatewayClass.
    pub fn controller_name(&self) -> String {
        format!("{GROUP}/{}", self.settings.class_name)
    }

    pub fn serves_ingress_class(&self, class: &String) -> bool {
        [&self.settings.ingress_class, &self.former_ingress_class].into_iter().flatten().any(|served| served == class)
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

    /// Whether this is the Tunnel at which people log in, the only one that is served in the operator's namespace.
    pub fn is_for_login(&self, tunnel: &Tunnel) -> bool {
        self.domains.login.is_some() && tunnel.namespace_name() == self.namespace && tunnel.serves_login()
    }

    /// Whether a spec names a hostname, for a Tunnel that may have yet to be admitted.
    pub fn may_ask_for(&self, tunnel: &Tunnel, name: &Hostname) -> bool {
        let mut default_choices = self.install.default_hostnames(tunnel, &self.domains.base).into_iter();
        self.asked_hostnames(tunnel).any(|asked| asked == *name) || default_choices.any(|choice| choice == *name)
    }

    /// The hostnames that a spec names. For a slug that is to be generated, the first choice stands in.
    pub fn asked_hostnames<'a>(&'a self, tunnel: &'a Tunnel) -> impl Iterator<Item = Hostname> + 'a {
        let (base, spec) = (&self.domains.base, &tunnel.spec);
        let is_unnamed = |route: &Route| route.slug.is_none() && route.hostname.is_none();
        let has_default = spec.local.is_some() || spec.service.is_some() || spec.routes.iter().any(is_unnamed);
        let default = has_default.then(|| self.install.default_hostnames(tunnel, base).into_iter().take(1));
        let of_routes = spec.routes.iter().filter_map(move |route| route.own_hostname(base));
        let of_router = spec.router_hostnames().map(|it| it.name.clone());
        default.into_iter().flatten().chain(of_routes).chain(of_router).chain(spec.more_hostnames(base))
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

#[cfg(test)]
mod tests {

    use super::*;
    use crate::resource::{TunnelStatus, annotation::FROM_INGRESSES};

    const DEFAULT: &str = "--default-access={emails: [a@example.com]}";
    const REQUIRED: &str = "--require-access=true";

    fn config(flags: &[&str]) -> Config {
        Config::new(Settings::fixture(flags), "example.com".parse().unwrap(), "test".parse().unwrap(), "system".into())
    }

    fn is_held_back(old: &[&str], new: &[&str], spec: serde_json::Value) -> bool {
        let mut tunnel = Tunnel::fixture("shop", "ingress", spec);
        tunnel.metadata.annotations = Some([(FROM_INGRESSES.into(), "true".into())].into());
        tunnel.status = Some(TunnelStatus { relies_on: config(old).relied_on_by(&tunnel), ..TunnelStatus::default() });
        let held = config(new).holding_back([&tunnel].into_iter());
        assert!(
            held.unconfirmed.is_none() || held.relied_on_by(&tunnel) == tunnel.status_or_empty().relies_on,
            "it must outlast a restart"
        );
        let code = format!("--confirm-change={}", held.confirmation());
        assert!(config(&[new, &[&code]].concat()).holding_back([&tunnel].into_iter()).unconfirmed.is_none());
        held.unconfirmed.is_some()
    }

    #[test]
    fn a_failed_tunnel_holds_nothing_back() {
        let mut tunnel = Tunnel::fixture("shop", "web", json!({}));
        let relies_on = config(&[DEFAULT]).relied_on_by(&tunnel);
        tunnel.status = Some(TunnelStatus { phase: Some(Phase::Failed), relies_on, ..TunnelStatus::default() });
        assert!(config(&[]).holding_back([&tunnel].into_iter()).unconfirmed.is_none());
    }

    #[test]
    fn an_old_confirmation_does_not_cover_a_change_of_who_may_have_a_name() {
        let codes = [
            "--domains=[example.com]",
            "--domains=[{name: example.com, gateways: [platform]}]",
            "--domains=[{name: example.com, gateways: [other]}]",
            "--domains=[{name: example.com, namespaces: [platform]}]",
        ]
        .map(|flag| config(&[flag]).confirmation);
        assert_eq!(std::collections::BTreeSet::from(codes).len(), 4);
    }

    #[test]
    fn a_domains_login_goes_only_by_a_confirmation_or_by_the_word_public() {
        let (old, spec) = (
            "--domains=[{name: corp.example.com, login: {required: {groups: [Staff]}}}]",
            json!({"hostname": "a.corp.example.com", "service": {"name": "web"}}),
        );
        assert!(is_held_back(&[old], &[], spec.clone()));
        assert!(is_held_back(&[old], &["--domains=[corp.example.com]"], spec.clone()));
        assert!(!is_held_back(&[old], &["--domains=[{name: corp.example.com, login: public}]"], spec.clone()));
        assert!(!is_held_back(&[old], &[DEFAULT], spec));
    }

    #[test]
    fn only_a_change_that_would_open_a_url_or_delete_a_record_is_held_back() {
        let class = "--ingress-class=public";
        assert!([DEFAULT, REQUIRED].iter().all(|flag| is_held_back(&[flag], &[], json!({}))));
        assert!(is_held_back(&[class], &["--ingress-class=publik"], json!({})));

        assert!(!is_held_back(&[DEFAULT], &[], json!({"access": {"emails": ["b@example.com"]}})));
        for (old, new) in
            [(&[][..], &[DEFAULT][..]), (&[DEFAULT], &[REQUIRED]), (&[REQUIRED], &[DEFAULT]), (&[class], &[])]
        {
            assert!(!is_held_back(old, new, json!({})), "{old:?} to {new:?}");
        }
    }
}
