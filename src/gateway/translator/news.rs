//! Which Gateways a piece of news concerns.

use std::collections::BTreeSet;

use futures::FutureExt;
use kube_runtime::reflector::ObjectRef;

use super::{Done, Translator, Work};
use crate::{
    gateway::{cache::Source, class, guests::Offers, status::Kind, watches::News},
    resource::Tunnel,
    sidecar::Key,
};

impl Translator {
    pub(super) fn take(&mut self, news: News) {
        match news {
            News::Class(update) => {
                let is_first = !self.cache.classes.is_listed();
                self.cache
                    .classes
                    .update(update)
                    .into_iter()
                    .for_each(|(key, ..)| self.statuses.push(Kind::Class, key));
                let name =
                    self.context.config.settings.gateway_class.clone().filter(|name| is_first && !name.is_empty());
                if let Some(name) = name.filter(|name| self.cache.classes.get(&Key::new("", name)).is_none()) {
                    let context = self.context.clone();
                    self.tasks.spawn(async move { class::create(&context, &name).map(|()| Done::Class).await });
                }
                self.wake_all();
            }
            News::Gateway(update) => {
                let is_first = !self.cache.gateways.is_listed();
                for (key, old, new) in self.cache.gateways.update(update) {
                    self.statuses.push(Kind::Gateway, key.clone());
                    if old.zip(new).is_none_or(|(old, new)| !old.is_like(&new)) {
                        self.wake(key);
                    }
                }
                if is_first {
                    self.wake_all();
                }
            }
            News::Route(update) => {
                for (key, old, new) in self.cache.routes.update(update) {
                    self.statuses.push(Kind::Route, key);
                    if old.as_ref().zip(new.as_ref()).is_none_or(|(old, new)| !old.is_like(new)) {
                        old.iter()
                            .chain(&new)
                            .flat_map(|route| route.gateways())
                            .for_each(|(_, gateway)| self.wake(gateway));
                    }
                }
            }
            News::Policy(update) => {
                for (key, old, new) in self.cache.policies.update(update) {
                    if old.zip(new).is_none_or(|(old, new)| !old.meta.is_like(&new.meta)) {
                        self.wake_served(|_| true);
                    }
                    self.statuses.push(Kind::Policy, key);
                }
            }
            News::Grant(update) => {
                self.cache.grants.update(update);
                self.wake_served(|_| true);
            }
            News::Namespace(update) => {
                if self.cache.namespaces.update(update).iter().any(|(_, old, new)| old != new) {
                    self.wake_served(|_| true);
                }
            }
            News::Service(update) => {
                for (key, ..) in self.cache.services.update(update).into_iter().filter(|(_, old, new)| old != new) {
                    let source = Source::Service(key);
                    self.wake_served(|work| work.sources.contains(&source));
                }
            }
            News::File(changed) => {
                let is_changed = |source: &Source| changed.as_ref().is_none_or(|changed| changed == source);
                self.fetching.iter_mut().for_each(|(source, is_stale)| *is_stale |= is_changed(source));
                // The last reading stands meanwhile, or one busy Secret would hold up its whole Gateway.
                let known: Vec<Source> = self.cache.files.keys().filter(|it| is_changed(it)).cloned().collect();
                known.into_iter().for_each(|source| self.fetch(source));
            }
            News::Child(Some(tunnel)) => self.wake_tunnel(&tunnel),
            News::Child(None) => self.wake_served(|_| true),
        }
    }

    pub(super) fn take_offers(&mut self, offers: &Offers) {
        if let Some((namespace, name)) =
            self.context.config.settings.ingress_gateway.as_ref().filter(|_| offers.is_whole)
        {
            (self.cache.guests, self.has_guests) = (offers.by_namespace.clone(), true);
            self.wake(Key::new(namespace, name));
        }
    }

    fn wake(&mut self, gateway: Key) {
        let is_served = self.served(&gateway).is_some();
        if is_served {
            self.verdicts.entry(gateway.clone()).or_default();
        }
        if is_served || self.work.contains_key(&gateway) || self.made_for(&gateway).is_some() {
            self.work.entry(gateway).or_default().is_due = true;
        }
    }

    pub(super) fn wake_served(&mut self, is_concerned: impl Fn(&Work) -> bool) {
        self.work.values_mut().for_each(|work| work.is_due |= is_concerned(work));
    }

    pub(super) fn wake_tunnel(&mut self, tunnel: &Key) {
        let stored = self.context.tunnels.store().get(&ObjectRef::new(&tunnel.name).within(&tunnel.namespace));
        let maker = stored.and_then(|it| Some(Key::new(&tunnel.namespace, it.gateway()?)));
        let named = self
            .work
            .keys()
            .find(|it| it.namespace == tunnel.namespace && *Tunnel::name_for_gateway(&it.name) == *tunnel.name);
        named.cloned().or(maker).into_iter().for_each(|gateway| self.wake(gateway));
    }

    pub(super) fn wake_all(&mut self) {
        let made = self.context.made();
        let makers = made.iter().filter_map(|tunnel| Some(Key::new(tunnel.namespace_name(), tunnel.gateway()?)));
        let all: BTreeSet<Key> = self.cache.gateways.all().map(|it| it.meta.key.clone()).chain(makers).collect();
        all.into_iter().for_each(|gateway| self.wake(gateway));
    }
}
