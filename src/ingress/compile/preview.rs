//! What the router would change for an Ingress that is served without it.

use super::{backends::speaks_tls, inputs::Inputs};
use crate::{
    ingress::{
        annotations::Https,
        warning::Warning,
        wish::{Path, Reading, Target},
    },
    resource::{
        GROUP, Hostname,
        annotation::{IGNORE_ANNOTATIONS, ROUTER},
    },
};

/// Of each list, so that all of them fit in one Event.
const SHOWN: usize = 3;

pub fn of(inputs: &Inputs, Reading { routed, plain, .. }: &Reading) -> Warning {
    let (options, mut changes) = (&routed.options, Vec::new());
    let mut say = |mut items: Vec<String>, what: &str| {
        items.dedup();
        let more = if items.len() > SHOWN { format!(" and {} more", items.len() - SHOWN) } else { String::new() };
        items.truncate(SHOWN);
        changes.extend((!items.is_empty()).then(|| format!("{}{more} {what}", items.join(", "))));
    };
    let paths =
        |is_meant: &dyn Fn(&Path) -> bool| routed.paths.iter().filter(|it| is_meant(it)).map(Path::address).collect();
    say(routed.unknown.clone(), &format!("would close it, unless named in {IGNORE_ANNOTATIONS}"));
    say(options.faults.clone(), "and it would be closed for that");
    if routed.is_withheld && routed.unknown.is_empty() {
        say(vec!["a restriction".into()], "would keep it closed");
    } else {
        let theirs = routed.served.iter().filter(|key| !key.starts_with(GROUP));
        say(theirs.map(|key| key.rsplit('/').next().unwrap_or(key).into()).collect(), "would take effect");
        let is_as_before = |path: &Path| {
            let mut before = plain.paths.iter().filter(|it| it.host == path.host && it.written == path.written);
            path.served.is_none() || before.any(|it| it.served == path.served)
        };
        say(paths(&|path| !is_as_before(path)), "would match other requests");
        let is_secure = |path: &Path| matches!(&path.served, Some((_, Target::Service(to))) if speaks_tls(inputs, to));
        say(paths(&|path| options.protocol.is_none() && is_secure(path)), "would reach its backend by HTTPS");
        let hosts = |is_meant: &dyn Fn(&Hostname) -> bool| {
            routed.hostnames().filter(|it| is_meant(it)).map(Hostname::to_string).collect()
        };
        say(hosts(&Hostname::is_wildcard), "would match one label only");
        let has_tls =
            |name: &Hostname| options.https == Https::AtTlsHosts && routed.tls_hosts.iter().any(|it| it.covers(name));
        say(hosts(&has_tls), "would redirect plain HTTP to HTTPS");
    }
    changes.push("X-Real-IP and X-Forwarded-* would be set as ingress-nginx sets them".into());
    let note =
        format!("served as before, without the router. With the annotation {ROUTER}=true: {}", changes.join("; "));
    Warning::new(Warning::OFFER, note)
}
