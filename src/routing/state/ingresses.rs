//! Takes in the events of Ingresses: those of our class, and as much of the others as bears on ours.

use std::{collections::BTreeMap, sync::Arc};

use k8s_openapi::api::networking::v1 as networking;
use kube::ResourceExt;

use super::State;
use crate::{
    annotations::Classified,
    cloudflare::TunnelId,
    routing::{
        from_ingress::{self, Ingress, Stored},
        model::{Key, Kind, ObjectId, Route},
        resources::{Change, Dependency, Diff, KnownIngress},
    },
};

impl State {
    pub(super) fn take_ingress(&mut self, change: Change<networking::Ingress>) {
        let change = change.map(|object| (Key::of(&object), self.read_ingress(&object).map(Arc::new)));
        for diff in self.resources.ingresses.apply(change) {
            self.index_foreign_hosts(&diff);
            let namespace = &diff.key.namespace;
            let is_as_before = match (&diff.old, &diff.new) {
                (Some(old), Some(new)) => new.stored.uid == old.stored.uid && new.ours.is_some() == old.ours.is_some(),
                _ => false,
            };
            if !is_as_before {
                self.warned.remove(&diff.key);
            }
            let is_like = |old: &KnownIngress, new: &KnownIngress| {
                (&old.ours, &old.restrictions, &old.stored.tunnel_access)
                    == (&new.ours, &new.restrictions, &new.stored.tunnel_access)
            };
            if diff.matters(is_like) {
                if diff.versions().any(|ingress| ingress.ours.is_some()) {
                    self.stale_ingresses.insert(namespace.clone());
                    self.touch_ingresses(namespace);
                }
                if diff.versions().any(KnownIngress::is_restricted) {
                    self.invalidate(&Dependency::Restrictions(namespace.clone()));
                }
            }
            self.statuses.push(ObjectId::new(Kind::Ingress, diff.key));
        }
    }

    fn index_foreign_hosts(&mut self, diff: &Diff<KnownIngress>) {
        let none = BTreeMap::new();
        let [old, new] = [&diff.old, &diff.new].map(|it| it.as_ref().map_or(&none, |known| &known.foreign_hosts));
        for host in old.keys().chain(new.keys()).filter(|host| old.get(host) != new.get(host)) {
            let ingresses = self.resources.foreign_ingresses.entry(host.clone()).or_default();
            match new.get(host) {
                Some(&is_borrowed) => ingresses.insert(diff.key.clone(), is_borrowed),
                None => ingresses.remove(&diff.key),
            };
            if ingresses.is_empty() {
                self.resources.foreign_ingresses.remove(host);
            }
            self.invalidate(&Dependency::ForeignIngresses(host.clone()));
        }
    }

    fn read_ingress(&self, object: &networking::Ingress) -> Option<KnownIngress> {
        let settings = &self.config.settings;
        let (stored, harmless) = (Stored::of(object), &settings.ingress_harmless_annotations);
        if object.metadata.deletion_timestamp.is_some() {
            return None;
        }
        let (key, class) = (Key::of(object), Ingress::class_of(object));
        if class.is_some_and(|class| self.config.serves_ingress_class(class)) {
            let ours = Some(Ingress::read(object, harmless));
            return Some(KnownIngress { stored, ours, ..KnownIngress::default() });
        }
        let lent = class.map(|class| settings.hand_over.lent_hostnames(class, &key.namespace)).unwrap_or_default();
        let ours = (!lent.is_empty()).then(|| Ingress::read(object, harmless).borrowed_at(&lent)).flatten();
        let foreign_hosts =
            Ingress::hosts_of(object).into_iter().map(|host| (host.clone(), lent.contains(&&host))).collect();

        let is_restricted = !Classified::of_ingress(object.annotations(), harmless).restrictions().is_empty();
        let restrictions = is_restricted.then(|| from_ingress::restrictions(&Ingress::read(object, harmless)));
        let is_borrowed = |route: &Route| route.hostnames.iter().any(|name| lent.contains(&name));
        let restrictions =
            restrictions.into_iter().flatten().filter(|route| !is_borrowed(route)).map(Arc::new).collect();
        // The Ingress's new controller may have written its own address by now.
        let last = self.resources.ingresses.get(&key);
        let was_ours = last.is_some_and(|last| {
            (last.has_our_status() || last.has_our_address) && last.stored.addresses == stored.addresses
        });
        let has_our_address = was_ours || self.is_our_address(&key.namespace, &stored.addresses);
        Some(KnownIngress { stored, ours, restrictions, foreign_hosts, has_our_address })
    }

    /// Recognises an Ingress that left our class while no leader was watching.
    fn is_our_address(&self, namespace: &str, addresses: &[String]) -> bool {
        let parents = [self.ingress_parent(namespace)].into_iter().chain(self.ingress_gateway());
        let ids = parents.filter_map(|parent| self.made_for(&parent)?.status_or_empty().tunnel_id.clone());
        ids.map(|id| TunnelId::from(id).cname_target()).any(|ours| addresses == [ours])
    }

    pub(super) fn touch_ingresses(&mut self, namespace: &str) {
        for parent in [self.ingress_parent(namespace)].into_iter().chain(self.ingress_gateway()) {
            self.retranslate(parent);
        }
    }
}
