//! What Cloudflare should have for one Tunnel. No I/O.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use super::{admission::Claims, path_match::PathMatch, targets::Target};
use crate::{
    cloudflare::{AccessCheck, OriginRequest, Policies, Rule, Rules},
    resource::{Access, AccessStatus, Hostname, Origin, PathType, Problem, Reason, Route, Scheme, Tunnel, digest},
};

/// Where a connector finds the files of its Tunnel's Secret.
pub const SECRET_MOUNT: &str = "/etc/tunnel";
/// The service of a route that cannot be served. It keeps its place, or its requests would fall
/// through to another Service.
const UNAVAILABLE: &str = "http_status:503";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan {
    /// In the order written.
    pub hostnames: Vec<PlannedHostname>,
    /// The address of the first route.
    pub url: Option<String>,
    /// PEM files by name.
    pub authorities: BTreeMap<String, String>,
    /// Empty for a public Tunnel.
    pub policies: Policies,
    /// The most specific first.
    routes: Vec<PlannedRoute>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PlannedHostname {
    pub name: Hostname,
    pub held: bool,
    /// Whether any of its routes leads somewhere.
    pub routed: bool,
    /// Why it is not held, or what is wrong with the first of its broken routes.
    pub problem: Option<Problem>,
}

#[derive(Clone, Debug, PartialEq)]
struct PlannedRoute {
    hostname: Hostname,
    path: PathMatch,
    service: String,
    origin: OriginRequest,
}

impl Plan {
    pub fn new(
        tunnel: &Tunnel,
        base: &Hostname,
        claims: Claims,
        targets: Vec<(Route, Result<Target, Problem>)>,
        access: Option<&Access>,
    ) -> Self {
        let planned = |(name, problem): (Hostname, Option<Problem>)| PlannedHostname {
            name,
            held: problem.is_none(),
            routed: false,
            problem,
        };
        let mut plan = Self {
            hostnames: claims.wanted.into_iter().map(planned).collect(),
            policies: access.map(Policies::new).unwrap_or_default(),
            ..Self::default()
        };
        if let Some(local) = &tunnel.spec.local {
            // An app may listen on IPv6 only. The proxy's address is known, and no one else's.
            let address =
                local.proxy_port.map_or(format!("localhost:{}", local.port), |port| format!("127.0.0.1:{port}"));
            let origin = tunnel.spec.origin.as_ref().map(origin_request).unwrap_or_default();
            plan.url = Some(format!("https://{}", claims.default));
            plan.add(claims.default.clone(), PathMatch::default(), Ok((format!("http://{address}"), origin)));
        }
        for (route, target) in targets {
            let hostname = route.own_hostname(base).unwrap_or_else(|| claims.default.clone());
            plan.url.get_or_insert_with(|| url(&hostname, &route));
            let destination = target.map(|target| plan.destination(&route, target));
            plan.add(hostname, PathMatch::of(&route), destination);
        }
        plan.routes.sort_by_key(|route| {
            let PlannedRoute { hostname, path, .. } = route;
            let host_rank = (hostname.is_wildcard(), Reverse(hostname.as_str().len()), hostname.clone());
            (host_rank, Reverse(path.path.len()), path.kind == PathType::Prefix, path.path.clone())
        });
        plan
    }

    pub fn held(&self) -> BTreeSet<Hostname> {
        self.hostnames.iter().filter(|hostname| hostname.held).map(|hostname| hostname.name.clone()).collect()
    }

    pub fn serves_anything(&self) -> bool {
        self.hostnames.iter().any(|hostname| hostname.held && hostname.routed)
    }

    /// With policies, only a hostname that they are known to guard leads anywhere.
    pub fn may_route(&self, hostname: &Hostname, access: Option<&AccessStatus>) -> bool {
        self.policies.is_empty() || self.current(access).is_some_and(|access| access.audiences.contains_key(hostname))
    }

    pub fn rules(&self, access: Option<&AccessStatus>) -> Rules {
        let access = self.current(access);
        let check = |hostname: &Hostname| {
            let (team_name, audience) = (access?.team.clone(), access?.audiences.get(hostname)?.clone());
            Some(AccessCheck { required: true, team_name, aud_tag: vec![audience] })
        };
        let rule = |route: &PlannedRoute| {
            let (service, origin_request) = match check(&route.hostname) {
                None if !self.policies.is_empty() => (UNAVAILABLE.into(), OriginRequest::default()),
                access => (route.service.clone(), OriginRequest { access, ..route.origin.clone() }),
            };
            Rule { hostname: route.hostname.to_string(), path: route.path.regex(), service, origin_request }
        };
        let catch_all = Rule { service: "http_status:404".into(), ..Rule::default() };
        Rules { ingress: self.routes.iter().map(rule).chain([catch_all]).collect(), ..Rules::default() }
    }

    /// Applications with other policies count for nothing.
    fn current<'a>(&self, access: Option<&'a AccessStatus>) -> Option<&'a AccessStatus> {
        access.filter(|access| access.policy_hash == self.policies.hash())
    }

    fn destination(&mut self, route: &Route, target: Target) -> (String, OriginRequest) {
        let scheme = route.service.scheme.unwrap_or_default();
        let mut origin = route.origin.as_ref().map(origin_request).unwrap_or_default();
        if let Some(pem) = target.authority {
            let file = format!("ca-{}.pem", digest(&[&pem]));
            origin.ca_pool = Some(format!("{SECRET_MOUNT}/{file}"));
            self.authorities.insert(file, pem);
        }
        (format!("{}://{}:{}", scheme.as_str(), target.host, target.port), origin)
    }

    fn add(&mut self, hostname: Hostname, path: PathMatch, destination: Result<(String, OriginRequest), Problem>) {
        let Some(planned) = self.hostnames.iter_mut().find(|planned| planned.name == hostname && planned.held) else {
            return;
        };
        if self.routes.iter().any(|route| route.hostname == hostname && route.path == path) {
            let message = format!("two routes match {hostname}{}: the first is served, so remove the other", path.path);
            planned.problem.get_or_insert(Problem::new(Reason::RouteConflict, message));
            return;
        }
        planned.routed |= destination.is_ok();
        let (service, origin) = destination.unwrap_or_else(|problem| {
            planned.problem.get_or_insert(problem);
            (UNAVAILABLE.into(), OriginRequest::default())
        });
        self.routes.push(PlannedRoute { hostname, path, service, origin });
    }
}

fn url(hostname: &Hostname, route: &Route) -> String {
    match route.service.scheme.unwrap_or_default() {
        Scheme::Http | Scheme::Https => {
            format!("https://{hostname}{}", route.path.as_deref().filter(|&path| path != "/").unwrap_or_default())
        }
        scheme => format!("{}://{hostname}", scheme.as_str()),
    }
}

fn origin_request(origin: &Origin) -> OriginRequest {
    // Cloudflare may leave a false out when it echoes the rules, so none is sent.
    let flag = |value: Option<bool>| value.filter(|&set| set);
    OriginRequest {
        http_host_header: origin.host_header.clone(),
        connect_timeout: origin.connect_timeout_seconds,
        tls_timeout: origin.tls_timeout_seconds,
        keep_alive_timeout: origin.keep_alive_timeout_seconds,
        keep_alive_connections: origin.keep_alive_connections,
        origin_server_name: origin.server_name.clone(),
        no_tls_verify: flag(origin.no_tls_verify),
        http2_origin: flag(origin.http2),
        disable_chunked_encoding: flag(origin.disable_chunked_encoding),
        ..OriginRequest::default()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// Every hostname is held, and every Service but `missing` exists.
    fn plan(spec: Value) -> Plan {
        let tunnel = Tunnel::fixture("shop", "web", spec);
        let (base, default): (Hostname, Hostname) =
            ("example.com".parse().unwrap(), "web.example.com".parse().unwrap());
        let names = tunnel.spec.service_routes().filter_map(|route| route.own_hostname(&base)).chain([default.clone()]);
        let wanted = names.collect::<BTreeSet<_>>().into_iter().map(|name| (name, None)).collect();
        let targets = tunnel.spec.service_routes().map(|route| {
            let target = match route.service.name.as_str() {
                "missing" => Err(Problem::new(Reason::ServiceNotFound, "")),
                name => Ok(Target { host: name.into(), port: 80, authority: None }),
            };
            (route, target)
        });
        Plan::new(&tunnel, &base, Claims { default, wanted }, targets.collect(), tunnel.spec.access.as_ref())
    }

    fn lines(plan: &Plan) -> Vec<String> {
        let line = |rule: &Rule| format!("{} {} {}", rule.hostname, rule.path, rule.service);
        plan.rules(None).ingress.iter().map(line).collect()
    }

    #[test]
    fn the_most_specific_route_comes_first_whatever_the_order() {
        let mut routes = vec![
            json!({"hostname": "*.example.com", "service": {"name": "any"}}),
            json!({"hostname": "*.pr.example.com", "service": {"name": "preview"}}),
            json!({"path": "/", "service": {"name": "home"}}),
            json!({"path": "/api/", "service": {"name": "api"}}),
            json!({"path": "/api", "pathType": "Exact", "service": {"name": "index"}}),
            json!({"path": "/api/v1.0+(x)%20y", "service": {"name": "v1"}}),
        ];
        let expected = [
            r"web.example.com ^/api/v1\.0\+\(x\) y(/|$) http://v1:80",
            "web.example.com ^/api$ http://index:80",
            "web.example.com ^/api(/|$) http://api:80",
            "web.example.com  http://home:80",
            "*.pr.example.com  http://preview:80",
            "*.example.com  http://any:80",
            "  http_status:404",
        ];
        for _ in 0..routes.len() {
            routes.rotate_left(1);
            assert_eq!(lines(&plan(json!({"routes": routes}))), expected);
        }
    }

    #[test]
    fn a_broken_route_answers_503_and_spoils_no_other() {
        let plan =
            plan(json!({"service": {"name": "home"}, "routes": [{"path": "/admin", "service": {"name": "missing"}}]}));
        assert_eq!(
            lines(&plan)[..2],
            ["web.example.com ^/admin(/|$) http_status:503", "web.example.com  http://home:80"]
        );
        assert!(plan.serves_anything());
    }

    #[test]
    fn the_first_of_two_like_routes_is_served() {
        let plan = plan(
            json!({"service": {"name": "one"}, "routes": [{"slug": "web", "path": "/", "service": {"name": "two"}}]}),
        );
        assert_eq!(lines(&plan), ["web.example.com  http://one:80", "  http_status:404"]);
        assert_eq!(plan.hostnames[0].problem.as_ref().unwrap().reason, Reason::RouteConflict);
    }

    #[test]
    fn a_protected_hostname_leads_nowhere_until_these_very_policies_guard_it() {
        let plan = plan(json!({"service": {"name": "home"}, "access": {"emails": ["dev@example.com"]}}));
        let first_rule = |policy_hash| {
            let audiences = [(plan.hostnames[0].name.clone(), "aud".into())].into();
            plan.rules(Some(&AccessStatus { team: "team".into(), policy_hash, audiences })).ingress.remove(0)
        };
        assert_eq!(lines(&plan)[0], "web.example.com  http_status:503");
        assert_eq!(first_rule("another".into()).service, UNAVAILABLE);
        let guarded = first_rule(plan.policies.hash());
        assert_eq!(guarded.service, "http://home:80");
        assert_eq!(guarded.origin_request.access.unwrap().aud_tag, ["aud"]);
    }
}
