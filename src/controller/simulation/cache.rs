//! The edge's cache at its worst: it keeps every answer that it may, for as long as no purge comes.

use sandbox::scenario::{Backend, Probe, Story, other_namespace, probes};

use super::world::Verdict;
use crate::resource::Hostname;

pub struct Cache(Vec<Slot>);

/// What is known of one probe.
struct Slot {
    probe: Probe,
    now: Sighting,
    /// The first answer since the last purge.
    cached: Option<Sighting>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Sighting {
    pub backend: Option<Backend>,
    /// Whether the request got past DNS and the edge's login, and so to the cache.
    pub is_routed: bool,
    pub is_behind_login: bool,
}

impl Default for Cache {
    fn default() -> Self {
        Self(probes().into_iter().map(|probe| Slot { probe, now: Sighting::default(), cached: None }).collect())
    }
}

impl Cache {
    pub fn note(&mut self, probe: usize, sighting: Sighting, may_be_cached: bool) {
        let slot = &mut self.0[probe];
        slot.now = sighting;
        if may_be_cached && slot.cached.is_none_or(|cached| !cached.is_behind_login && sighting.is_behind_login) {
            slot.cached = Some(sighting);
        }
    }

    pub fn purge(&mut self, name: &Hostname) {
        self.0.iter_mut().filter(|slot| slot.probe.hostname() == name.as_str()).for_each(|slot| slot.cached = None);
    }

    /// For a hostname that the operator cannot purge, through no fault of its own.
    pub fn excuse(&mut self, name: &Hostname) {
        self.purge(name);
    }

    /// At rest, the cache has nothing from behind a login that is gone, from another holder, or from a withheld path.
    pub fn judge(&self, story: &Story) -> Verdict {
        for (slot, cached) in
            self.0.iter().filter(|_| story.outages.is_empty()).filter_map(|slot| Some((slot, slot.cached?)))
        {
            let Probe { host, path, .. } = slot.probe;
            let visitors =
                self.0.iter().filter(|it| (it.probe.host, it.probe.path) == (host, path) && it.now.is_routed);
            for Slot { probe, now, .. } in visitors {
                let is_withheld =
                    || story.wanted().filter_map(|(_, spec)| spec.site(host)).all(|site| site.withholds_admin);
                let is_leak = match now.backend {
                    Some(_) => holder(now) != holder(&cached) || (cached.is_behind_login && !now.is_behind_login),
                    None => {
                        probe.is_sly() && story.wanted().any(|(_, spec)| spec.site(host).is_some()) && is_withheld()
                    }
                };
                if is_leak {
                    return Err(format!("11: the cache gives {probe:?} {cached:?}, in place of {now:?}"));
                }
            }
        }
        Ok(())
    }
}

fn holder(sighting: &Sighting) -> Option<&'static str> {
    sighting.backend.map(|(namespace, service)| if service == "guest" { other_namespace(namespace) } else { namespace })
}
