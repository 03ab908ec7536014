//! What became of each Ingress.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{inputs::Inputs, preview};
use crate::{
    ingress::{warning::Warning, wish::Reading},
    resource::{Connector, Hostname},
    sidecar::{Site, Sites},
};

pub struct Share {
    pub reading: Arc<Reading>,
    pub is_routed: bool,
    /// Those at which the namespace's Tunnel serves it.
    pub hostnames: BTreeSet<Hostname>,
    /// Those at which the shared Gateway does, or soon will.
    pub offered: BTreeSet<Hostname>,
    /// Each with a site of its own or, for a canary, of another's.
    named: BTreeSet<Option<Hostname>>,
    pub warnings: Vec<Warning>,
}

pub struct Shares<'a> {
    all: Vec<Share>,
    by_name: BTreeMap<&'a str, usize>,
}

impl<'a> Shares<'a> {
    pub fn new(inputs: &Inputs<'a>) -> Self {
        let share = |reading: &'a Arc<Reading>| {
            let (wish, (hostnames, offered, named)) = (inputs.wish(reading), Default::default());
            let offer = (!wish.is_routed && reading.wants_router.is_none()).then(|| preview::of(inputs, reading));
            let warnings = offer.into_iter().chain(wish.warnings.iter().cloned()).collect();
            Share { reading: reading.clone(), is_routed: wish.is_routed, hostnames, offered, named, warnings }
        };
        let by_name = inputs.readings.iter().enumerate().map(|(index, it)| (it.plain.name.as_str(), index));
        Self { all: inputs.readings.iter().map(share).collect(), by_name: by_name.collect() }
    }

    pub fn warn(&mut self, ingress: &str, warning: Warning) {
        self.of(ingress).into_iter().for_each(|share| share.warnings.push(warning.clone()));
    }

    /// For what matters more than all that it has been told.
    pub fn warn_first(&mut self, ingress: &str, warning: Warning) {
        self.of(ingress).into_iter().for_each(|share| share.warnings.insert(0, warning.clone()));
    }

    pub fn serve_directly(&mut self, ingress: &str, name: &Hostname) {
        self.of(ingress).into_iter().for_each(|share| share.hostnames.extend([name.clone()]));
    }

    pub fn serve(&mut self, ingress: &str, name: &Option<Hostname>) {
        self.of(ingress).into_iter().for_each(|share| share.named.extend([name.clone()]));
    }

    pub fn warn_site(&mut self, site: &Site, warning: Warning) {
        self.warn(site.route.name.trim_start_matches(Site::PREFIX), warning);
    }

    /// Says where the hostnames that a router serves have gone.
    pub fn place(&mut self, sites: &Sites, own: &BTreeSet<&Hostname>, offered: &BTreeSet<&Hostname>) {
        let has_hostnames = sites.all.iter().any(|site| site.hostname.is_some());
        for share in &mut self.all {
            let has = |name: &&&Hostname| share.named.contains(&None) || share.named.contains(&Some((**name).clone()));
            share.hostnames.extend(own.iter().filter(has).map(|&name| name.clone()));
            share.offered = offered.iter().filter(has).map(|&name| name.clone()).collect();
            if share.named.contains(&None) && own.is_empty() && offered.is_empty() {
                let which = if has_hostnames { " that the router serves" } else { "" };
                let note = format!("what has no host answers at this namespace's hostnames, and there is none{which}");
                share.warnings.push(Warning::new("NoHostname", note));
            }
        }
    }

    /// The oldest Ingress's.
    pub fn connector(&mut self) -> Option<(String, Connector)> {
        let mut chosen: Option<(String, Connector)> = None;
        for share in &mut self.all {
            let Some(asked) = &share.reading.connector else { continue };
            let why = match &chosen {
                _ if share.hostnames.is_empty() && !share.offered.is_empty() => "the admin's Gateway serves it".into(),
                Some((older, theirs)) if theirs != asked => format!("Ingress {older} came first with others"),
                _ => {
                    chosen = chosen.or_else(|| Some((share.reading.plain.name.clone(), asked.clone())));
                    continue;
                }
            };
            share
                .warnings
                .push(Warning::new("AnnotationIgnored", format!("its connector settings have no effect: {why}")));
        }
        chosen
    }

    pub fn finish(self) -> Vec<Share> {
        self.all
    }

    fn of(&mut self, ingress: &str) -> Option<&mut Share> {
        self.all.get_mut(*self.by_name.get(ingress)?)
    }
}
