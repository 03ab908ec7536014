//! Local ingress rules for cloudflared. They let it serve about a second before Cloudflare delivers
//! the operator's rules.

use std::{
    fs::File,
    io::{self, Seek, Write},
};

use serde_json::{Value, json};

use crate::resource::{ConditionType, Hostname, Scheme, Tunnel};

/// The rules, as the text of a cloudflared config file. None until the operator has written the token,
/// and whenever the operator's rules would do more than pass each hostname to its port.
pub fn for_tunnel(tunnel: &Tunnel) -> Option<String> {
    let (spec, status) = (&tunnel.spec, tunnel.status_or_empty());
    let local = spec.local.as_ref().filter(|local| local.own_rules && !status.own_rules_refused)?;
    let is_plain = spec.access.is_none() && spec.withheld.is_empty() && spec.origin.is_none() && !status.uses_access;
    if !is_plain || !status.is_true(ConditionType::ConnectorReady) {
        return None;
    }
    let mut rules = vec![rule(&status.hostnames.first()?.name, local.scheme, local.proxy_port?)];
    for more in &local.more {
        rules.push(rule(&more.name(status.base_domain.as_ref()?)?, more.scheme, more.proxy_port));
    }
    rules.push(json!({"service": "http_status:404"}));
    Some(json!({"ingress": rules}).to_string())
}

/// cloudflared reads its file twice, so a pipe will not do. An unnamed file is never left behind.
pub fn temp_file(rules: &str) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    file.write_all(rules.as_bytes())?;
    file.rewind()?;
    Ok(file)
}

fn rule(hostname: &Hostname, scheme: Option<Scheme>, port: u16) -> Value {
    json!({"hostname": hostname, "service": format!("{}://127.0.0.1:{port}", scheme.unwrap_or_default().as_str())})
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(edit: impl FnOnce(&mut Value, &mut Value)) -> Option<Value> {
        let more = json!([{"slug": "db", "proxyPort": 4001, "scheme": "tcp"}]);
        let mut spec = json!({"local": {"port": 3000, "proxyPort": 4000, "ownRules": true, "more": more}});
        let has_token = json!({
            "type": "ConnectorReady", "status": "True", "reason": "ConnectorReady", "message": "",
            "lastTransitionTime": "2026-01-01T00:00:00Z",
        });
        let mut status = json!({
            "observedGeneration": 1, "baseDomain": "example.com", "conditions": [has_token],
            "hostnames": [{"name": "app.example.com", "held": true}, {"name": "db.example.com", "held": true}],
        });
        edit(&mut spec, &mut status);
        let mut tunnel = Tunnel::fixture("dev", "app", spec);
        (tunnel.metadata.generation, tunnel.status) = (Some(1), serde_json::from_value(status).unwrap());
        for_tunnel(&tunnel).map(|text| serde_json::from_str(&text).unwrap())
    }

    #[test]
    fn each_hostname_leads_to_its_port_and_no_other_anywhere() {
        let expected = json!({"ingress": [
            {"hostname": "app.example.com", "service": "http://127.0.0.1:4000"},
            {"hostname": "db.example.com", "service": "tcp://127.0.0.1:4001"},
            {"service": "http_status:404"},
        ]});
        assert_eq!(rules(|_, _| {}), Some(expected.clone()));
        assert_eq!(rules(|_, status| status["observedGeneration"] = json!(0)), Some(expected), "a harmless edit");
    }

    #[test]
    fn there_are_none_where_the_operator_may_keep_someone_out() {
        assert_eq!(rules(|spec, _| spec["access"] = json!({"emails": ["a@example.com"]})), None);
        assert_eq!(rules(|spec, _| spec["withheld"] = json!([{"hostname": "app.example.com", "path": "/a"}])), None);
        assert_eq!(rules(|spec, _| spec["local"]["ownRules"] = json!(false)), None, "an older operator");
        assert_eq!(rules(|_, status| status["usesAccess"] = json!(true)), None, "the admin's default login");
        assert_eq!(rules(|_, status| status["ownRulesRefused"] = json!(true)), None);
        assert_eq!(rules(|_, status| status["conditions"] = json!([])), None);
    }
}
