//! Invariants 1, 12 and 13: what the world must come to, by itself, once the faults have ended.

use super::{Case, Verdict, hand_overs};
use crate::scenario::{
    action::Outage,
    cast::{HOSTS, Name, OLD_ADDRESS, QUOTA, Spec},
    picture::TunnelState,
};

pub fn judge(case: &Case) -> Verdict {
    let Case { story, picture, .. } = *case;
    // A lost zone excuses its own hostnames, and the Tunnels that cannot be cleaned up for them.
    let is_zone_lost = story.outages.contains(&Outage::ZoneLost);
    for host in HOSTS.into_iter().filter(|host| !is_zone_lost || !host.ends_with(".org")) {
        judge_hostname(case, host, is_zone_lost)?;
    }
    if is_zone_lost {
        return Ok(());
    }
    if let Some(tunnel) =
        picture.tunnels.iter().find(|it| story.intent_of(it).is_none_or(|(name, _)| story.spec(name).is_none()))
    {
        return Err(format!("13: {}/{} has not gone", tunnel.namespace, tunnel.name));
    }
    for (name, spec) in story.wanted() {
        let tunnel = picture.tunnel(name).filter(|it| it.is_observed && !it.is_deleted);
        judge_status(case, name, spec, tunnel.ok_or_else(|| format!("13: {name:?} has no status for its spec"))?)?;
    }
    let is_named =
        |id: &str| picture.tunnels.iter().any(|it| it.uses_cloudflare && it.tunnel_id.as_deref() == Some(id));
    match picture.cloudflare_tunnels.iter().find(|(id, name)| !is_named(id) || !name.starts_with("k8s-")) {
        Some((_, name)) => Err(format!("1: the tunnel {name} is no Tunnel's, or has lost its mark")),
        None => Ok(()),
    }
}

fn judge_hostname(case: &Case, host: &'static str, is_zone_lost: bool) -> Verdict {
    let Case { story, picture, .. } = *case;
    let has_app = picture.apps.iter().any(|domain| domain == host);
    let has_exemption = picture.apps.iter().any(|domain| domain.strip_prefix(host) == Some("/hooks"));
    // It was put back, and only a Tunnel that it is handed to can change that.
    if picture.record(host).is_some_and(|record| record.content == OLD_ADDRESS) {
        let holder = picture.tunnels.iter().find(|tunnel| tunnel.holds(host)).and_then(|it| story.intent_of(it));
        return match holder.filter(|(name, intent)| hand_overs::may_take(*name, &intent.spec)) {
            Some((name, _)) if !is_zone_lost => Err(format!("13: {name:?} has not taken over {host}")),
            _ => Ok(()),
        };
    }
    let Some(holder) = picture.tunnels.iter().find(|tunnel| tunnel.holds(host)) else {
        // What is left from before a restore is kept for a Tunnel that is still in line for a slot.
        let is_queued = |name| picture.tunnel(name).is_some_and(|tunnel| tunnel.reason == "QuotaExceeded");
        let is_kept = story.wanted().any(|(name, spec)| spec.site(host).is_some() && is_queued(name));
        return match story.wanted().find(|(_, spec)| spec.owner.is_none() && spec.site(host).is_some()) {
            Some((name, _)) => Err(format!("13: {name:?} wants {host}, and no one holds it")),
            None if !is_zone_lost && !is_kept && (has_app || has_exemption || picture.record(host).is_some()) => {
                Err(format!("1: something is left at {host}"))
            }
            None => Ok(()),
        };
    };
    let wanted = story
        .intent_of(holder)
        .and_then(|(name, _)| Some((name, story.spec(name).filter(|it| it.site(host).is_some())?)));
    let (name, spec) = wanted.ok_or_else(|| format!("12: {}/{} still holds {host}", holder.namespace, holder.name))?;
    // The sweep waits for a lost zone, and an orphan's record is in the way until then.
    let is_orphan = picture.record(host).is_some() || has_app;
    if is_zone_lost
        && is_orphan
        && holder
            .hostnames
            .iter()
            .any(|it| it.name == host && it.reason.as_deref().is_some_and(|it| it.ends_with("Conflict")))
    {
        return Ok(());
    }
    if picture.server(host).is_none_or(|server| server.uid != holder.uid) {
        return Err(format!("13: {name:?} holds {host}, whose record does not lead to it"));
    }
    if story.login(spec).is_some() != has_app && (!has_app || !host.starts_with("shop.")) {
        return Err(format!("13: {host} has an application, or lacks one, against the spec of {name:?}"));
    }
    if has_exemption != story.exempts(spec, host) && !is_zone_lost {
        return Err(format!("13: {host} has an exempt path, or lacks one, against the spec of {name:?}"));
    }
    // A local Tunnel may have no cloudflared.
    for (probe, answer) in
        case.probes.iter().zip(&picture.answers).filter(|(probe, _)| probe.host == host && !spec.is_local)
    {
        let is_open =
            spec.site(host).is_some_and(|site| !site.withholds_admin) && answer.is_none_or(|(_, it)| it != "api");
        if *answer != story.expected(name, probe).map(|service| (name.namespace, service))
            && !(probe.is_sly() && is_open)
        {
            return Err(format!("13: {probe:?} of {name:?} gets {answer:?}"));
        }
    }
    Ok(())
}

/// Ready, or waiting for something that another really has, or an owner who was told no.
fn judge_status(case: &Case, name: Name, spec: &Spec, tunnel: &TunnelState) -> Verdict {
    let holds_all = spec.sites.iter().all(|site| tunnel.holds(site.host));
    let is_owners =
        |other: &&TunnelState| case.story.intent_of(other).is_some_and(|(_, intent)| intent.spec.owner == spec.owner);
    let is_old = |host| case.picture.record(host).is_some_and(|record| record.content == OLD_ADDRESS);
    let is_right = match tunnel.reason.as_str() {
        "Ready" => holds_all,
        "DnsConflict" if spec.sites.iter().any(|site| is_old(site.host)) => true,
        "ExemptionRefused" => spec.sites.iter().any(|site| spec.exempts && !case.story.exempts(spec, site.host)),
        "SlugConflict" => !holds_all,
        "DnsConflict" | "AccessConflict" => !holds_all && spec.owner.is_some(),
        "QuotaExceeded" => {
            case.picture.tunnels.iter().filter(is_owners).filter(|it| !it.hostnames.is_empty()).count() >= QUOTA
        }
        _ => false,
    };
    if is_right { Ok(()) } else { Err(format!("13: {name:?} says {}", tunnel.reason)) }
}
