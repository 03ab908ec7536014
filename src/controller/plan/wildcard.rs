//! Wildcard DNS records that belong to no Tunnel of the hostname's namespace.
//!
//! A new record below a *foreign* wildcard shadows it, and takes its visitors. The `foreignWildcards` setting allows,
//! warns of or refuses that. The *standing* wildcard is a placeholder that makes every generated hostname resolve.

use super::{adoption, builder::Plan, sweep, view::View};
use crate::{
    cloudflare::Record,
    controller::{
        config::Config,
        observed::{Known, Marked, World, ZoneLookup},
        settings::ForeignWildcards,
        step::{Key, Step},
        time::Moment,
    },
    resource::{ConditionType, Hostname, InstallId, Problem, Reason},
};

/// The wildcard that sends a name's visitors somewhere else, while the name has no record.
pub fn serving<'a>(view: &View<'a>, name: &Hostname) -> Option<&'a Record> {
    let wildcard = view.world.account.wildcard_over(&view.config.domains, name)?;
    (!view.is_served_by(wildcard) && !is_standing(wildcard)).then_some(wildcard)
}

/// Whether a foreign wildcard would block the hostname. If so, the zone must be listed before the record is created.
pub fn refuses_shadowing(view: &View, name: &Hostname) -> bool {
    view.config.settings.foreign_wildcards == ForeignWildcards::Refuse && is_new(view, name) && is_chosen(view, name)
}

/// Set if the hostname would shadow a foreign wildcard, and the admin refuses that.
pub fn conflict(view: &View, name: &Hostname) -> Option<Problem> {
    let wildcard = &foreign_wildcard(view, name).filter(|_| refuses_shadowing(view, name))?.name;
    let message = format!(
        "{name} is served by {wildcard}, a DNS record that is not this namespace's: choose another name, \
         or ask the admin to list it in handOver or to set foreignWildcards=allow"
    );
    Some(Problem::new(Reason::DnsConflict, message))
}

/// Set if the hostname shadows a foreign wildcard. A Tunnel keeps the warning for as long as the cause lasts.
pub fn warning(view: &View, name: &Hostname) -> Option<Problem> {
    let is_due = view.config.settings.foreign_wildcards == ForeignWildcards::Warn
        && (is_new(view, name) || view.status().is_true(ConditionType::ShadowsWildcard));
    if !is_due || !is_chosen(view, name) {
        return None;
    }
    let wildcard = &foreign_wildcard(view, name)?.name;
    let message = format!(
        "{name} takes its visitors from {wildcard}, a DNS record that is not this namespace's; \
         the admin can set foreignWildcards to refuse or to allow such names"
    );
    Some(Problem::new(Reason::ForeignWildcard, message))
}

fn foreign_wildcard<'a>(view: &View<'a>, name: &Hostname) -> Option<&'a Record> {
    let wildcard = serving(view, name).filter(|wildcard| !adoption::is_adoptable(view, name, wildcard))?;
    let belongs_to_a_tunnel = view.has_install_mark(wildcard) && wildcard.tunnel().is_some();
    (!belongs_to_a_tunnel || is_another_namespaces_route(view, name, wildcard)).then_some(wildcard)
}

/// A Gateway's wildcard listener alone has no visitors to lose.
fn is_another_namespaces_route(view: &View, name: &Hostname, wildcard: &Record) -> bool {
    let Some(owner) = view.world.owner_of(wildcard.mark()).map(|facts| &facts.object) else { return false };
    let request = view.world.claim_requests.get(&owner.id()).and_then(|requests| requests.get(&wildcard.name));
    let has_backend = request.map_or(!owner.spec.belongs_to_gateway(), |request| request.has_backend);
    has_backend && view.world.namespace_for(view.tunnel(), name) != Some(owner.namespace_name())
}

/// Whether the hostname has never had a record of this Tunnel's.
pub fn is_new(view: &View, name: &Hostname) -> bool {
    view.status().hostname(name).is_none_or(|recorded| !recorded.published && !recorded.repairing)
}

/// Whether the user chose the hostname. The operator generates the others.
fn is_chosen(view: &View, name: &Hostname) -> bool {
    !view.config.install.is_generated(view.tunnel(), name)
}

/// Whether a record is some install's standing wildcard, which no one has pointed anywhere.
pub fn is_standing(record: &Record) -> bool {
    InstallId::is_any_wildcard_comment(record.mark())
        && record.others.is_empty()
        && record.content == Record::placeholder(&record.name, "").content
}

pub fn is_own_standing(config: &Config, record: &Record) -> bool {
    is_standing(record) && record.mark() == config.install.wildcard_comment()
}

/// The standing wildcard that is wanted while no Tunnel has that hostname.
/// None below another wildcard, where names resolve already.
pub fn standing(config: &Config, world: &World) -> Option<Record> {
    let name = config.domains.base.wildcard_below();
    let is_wanted = config.settings.standing_wildcard && world.account.wildcard_over(&config.domains, &name).is_none();
    is_wanted.then(|| Record::placeholder(&name, &config.install.wildcard_comment()))
}

pub fn has_standing(config: &Config, world: &World) -> bool {
    let mark = config.install.wildcard_comment();
    world.account.records.values().any(|records| records.seen_with_prefix(&mark).any(|(_, record)| is_standing(record)))
}

/// Makes or deletes the standing wildcard, with one try. Says whether that is done.
pub fn keep_standing(config: &Config, world: &World, (began, now): (Moment, Moment), plan: &mut Plan) -> bool {
    if config.former_class.is_some() {
        return true;
    }
    let wanted = standing(config, world);
    let mark = config.install.wildcard_comment();
    let mut steps = Vec::new();
    for (zone, records) in &world.account.records {
        let unwanted = records.seen_with_prefix(&mark).filter(|&(name, record)| {
            is_standing(record)
                && wanted.as_ref().is_none_or(|wanted| wanted.name != *name)
                && records.is_fresh(name, began, now)
        });
        steps.extend(unwanted.map(|(_, record)| Step::DeleteRecord(zone.clone(), record.clone().into())));
    }
    let Some(wanted) = wanted else { return sweep::ask_once(steps, began, plan) };
    let key = Key::Record(wanted.name.clone());
    if let ZoneLookup::Found(zone, records) = world.account.locate(&config.domains, &wanted.name)
        && records.get(&wanted.name) == Known::Absent
        && !world.tunnels.values().any(|facts| facts.object.status_or_empty().holds(&wanted.name))
    {
        steps.push(Step::CreateRecord(zone.id.clone(), wanted.into()));
    }
    let is_done = sweep::ask_once(steps, began, plan) && !plan.is_running(&key);
    if let Some(failure) = plan.failure(&key).filter(|_| is_done) {
        tracing::warn!("no standing wildcard: {}", failure.problem());
    }
    is_done
}
