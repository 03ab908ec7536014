//! Turns a Gateway and its routes into a table, a Tunnel's hostnames and verdicts. No I/O.
//!
//! It takes two steps, because the controller's ledger is asked in between: [`draft`] says which
//! hostnames are wanted, and [`Draft::table`] opens those that were granted.

mod attach;
mod backends;
mod inputs;
mod judge;
mod listeners;
mod memo;
mod names;
mod policies;
mod records;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use inputs::Inputs;
pub use judge::Progress;
pub use memo::Memo;
pub use table::Draft;

use self::backends::Backends;
use super::api::Route;

pub fn draft(inputs: &Inputs, memo: &mut Memo) -> Draft {
    let listeners = listeners::check(inputs);
    let (mut backends, key) = (Backends::new(inputs), &inputs.gateway.meta.key);
    let guests = inputs.cache.guests.values().filter(|_| inputs.config.settings.serves_ingresses(key.parts()));
    let sites = guests.clone().flat_map(|sites| &sites.all).map(|site| Arc::new(Route::of_site(site, key)));
    let own = inputs.cache.routes.all().filter(|route| route.gateways().any(|(_, it)| it == *key));
    let mut routes: Vec<Arc<Route>> = own.cloned().chain(sites).collect();
    routes.sort_by(|a, b| a.meta.seniority().cmp(&b.meta.seniority()));
    let routes = memo.attach_all(inputs, &routes, |route| attach::attach(inputs, &listeners, route, &mut backends));
    let mut names = names::share_out(inputs, &listeners, &routes);
    records::choose(&mut names, inputs);
    let (policies, mut authorities) = backends.finish();
    authorities.extend(guests.flat_map(|sites| sites.authorities.clone()));
    Draft {
        gateway: inputs.gateway.clone(),
        has_cluster_address: inputs.has_cluster_address(),
        listeners,
        routes,
        names,
        policies,
        authorities,
    }
}
