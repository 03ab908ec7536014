//! How the last draft attached each route. When one of thousands changes, only that one is attached again.

use std::{collections::HashMap, sync::Arc};

use super::{attach::Attached, inputs::Inputs};
use crate::gateway::{api::Route, cache::Cache};

#[derive(Default)]
pub struct Memo {
    surroundings: Surroundings,
    /// By the address of the route, which each keeps alive.
    routes: HashMap<usize, Arc<Attached>>,
}

/// The Gateway's UID and generation, and the revision of each other kind that attaching reads.
type Surroundings = (String, i64, [u64; 4]);

impl Memo {
    /// Gives what `attach` would for each route, and remembers it.
    pub fn attach_all(
        &mut self,
        inputs: &Inputs,
        routes: &[Arc<Route>],
        mut attach: impl FnMut(&Arc<Route>) -> Attached,
    ) -> Vec<Arc<Attached>> {
        let (Cache { grants, policies, services, namespaces, .. }, gateway) = (inputs.cache, &inputs.gateway.meta);
        let revisions = [grants.revision(), policies.revision(), services.revision(), namespaces.revision()];
        let surroundings = (gateway.uid.clone(), gateway.generation, revisions);
        if std::mem::replace(&mut self.surroundings, surroundings) != self.surroundings {
            self.routes.clear();
        }
        let recall = |route: &Arc<Route>| self.routes.get(&address(route)).filter(|_| may_skip(inputs, route)).cloned();
        let all: Vec<Arc<Attached>> = routes.iter().map(|it| recall(it).unwrap_or_else(|| attach(it).into())).collect();
        self.routes = all.iter().map(|attached| (address(&attached.route), attached.clone())).collect();
        all
    }
}

fn address(route: &Arc<Route>) -> usize {
    Arc::as_ptr(route).addr()
}

/// Attaching also notes the Services to watch, which is done here instead, and judges their policies.
fn may_skip(inputs: &Inputs, route: &Route) -> bool {
    route.backends.iter().map(|to| to.key(&route.meta.key)).all(|service| {
        inputs.service(&service);
        inputs.cache.policies.in_namespace(&service.namespace).next().is_none()
    })
}
