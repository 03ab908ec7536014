//! A small Cloudflare: an account, and the calls that change it.

use std::{collections::BTreeMap, sync::Arc};

use base64::prelude::*;
use sandbox::scenario::{Meddling, Picture, RecordState};
use serde_json::{from_value, json};

use crate::{
    cloudflare::{App, ConnectorToken, Error, Id, Listing, Record, Rule, Rules, TunnelId, TunnelSummary, Zone},
    controller::step::{Fact, Step},
    resource::Hostname,
};

const ZONES: [(&str, &str); 2] =
    [("example.com", "00000000000000000000000000000c03"), ("example.org", "00000000000000000000000000000049")];

#[derive(Default)]
pub struct Cloudflare {
    pub tunnels: BTreeMap<TunnelId, CloudflareTunnel>,
    pub records: BTreeMap<Hostname, Record>,
    pub apps: BTreeMap<String, App>,
    /// Records in all zones together.
    pub record_quota: Option<usize>,
    deleted: BTreeMap<TunnelId, String>,
    ids: u64,
}

pub struct CloudflareTunnel {
    pub name: String,
    pub rules: Option<Arc<Rules>>,
}

/// What a call is made with.
pub struct Caller<'a> {
    /// For listing tunnels.
    pub prefix: String,
    /// For making or renaming one.
    pub tunnel_name: Option<String>,
    pub lost_zone: Option<&'a str>,
    pub are_listings_partial: bool,
}

impl Cloudflare {
    pub fn call(&mut self, step: &Step, caller: &Caller) -> Result<Fact, Error> {
        let name = caller.tunnel_name.clone().unwrap_or_default();
        let zone = |id: &Id| {
            let zone = ZONES.iter().find(|(name, other)| *other == id.as_str() && Some(*name) != caller.lost_zone);
            zone.map(|(name, _)| *name).ok_or(Error::refused(403, 10000))
        };
        Ok(match step {
            Step::ListTunnels => {
                let marked = self.tunnels.iter().filter(|(_, tunnel)| tunnel.name.starts_with(&caller.prefix));
                Fact::Tunnels(caller.list(marked.map(|(id, tunnel)| summary(id, &tunnel.name, false))))
            }
            Step::ReadTunnel(id) => {
                let live = self.tunnels.get(id).map(|tunnel| summary(id, &tunnel.name, false));
                Fact::Tunnel(live.or(self.deleted.get(id).map(|name| summary(id, name, true))))
            }
            Step::CreateTunnel if self.tunnels.values().any(|tunnel| tunnel.name == name) => {
                return Err(Error::refused(409, 1013));
            }
            Step::CreateTunnel => {
                let id = TunnelId::from(self.new_id());
                self.tunnels.insert(id.clone(), CloudflareTunnel { name: name.clone(), rules: None });
                Fact::Tunnel(Some(TunnelSummary { token: Some(token(&id)), ..summary(&id, &name, false) }))
            }
            Step::RenameTunnel(id) => {
                self.tunnel(id)?.name = name;
                Fact::Done
            }
            Step::DeleteTunnel(id) => {
                self.delete_tunnel(id);
                Fact::Done
            }
            Step::ReadToken(id) => self.tunnel(id).map(|_| Fact::Token(token(id)))?,
            Step::ReadRules(id) => Fact::Rules(self.tunnel(id)?.rules.as_deref().cloned()),
            Step::PutRules(id, rules) => {
                self.tunnel(id)?.rules = Some(rules.clone());
                Fact::Done
            }

            Step::FindZone(domain) => {
                let found =
                    ZONES.iter().find(|(name, _)| domain.as_str().ends_with(name) && Some(*name) != caller.lost_zone);
                Fact::Zone(found.map(|(name, id)| Zone { id: id.parse().unwrap(), name: name.parse().unwrap() }))
            }
            Step::ListRecords(id) => {
                let zone = zone(id)?;
                Fact::Records(caller.list(self.records.values().filter(|it| it.name.as_str().ends_with(zone)).cloned()))
            }
            Step::CreateRecord(id, cname) => match zone(id)? {
                _ if self.records.contains_key(&cname.name) => return Err(Error::refused(400, 81053)),
                _ if self.record_quota.is_some_and(|quota| self.records.len() >= quota) => {
                    return Err(Error::refused(400, 81045));
                }
                _ => {
                    let record = Record { id: self.new_id(), ..cname.record() };
                    self.records.insert(cname.name.clone(), record);
                    Fact::Done
                }
            },
            Step::UpdateRecord(id, old, cname) => {
                zone(id)?;
                let record =
                    self.records.get_mut(&old.name).filter(|it| it.id == old.id).ok_or(Error::refused(404, 81044))?;
                *record = Record { id: old.id.clone(), ..cname.record() };
                Fact::Done
            }
            Step::DeleteRecord(id, old) => {
                zone(id)?;
                self.records.retain(|_, record| record.id != old.id);
                Fact::Done
            }

            Step::ListApps => Fact::Apps(caller.list(self.apps.values().cloned())),
            Step::ReadTeam => Fact::Team("team".into()),
            Step::CreateApp(spec) if self.apps.contains_key(spec.domain.as_str()) => {
                return Err(Error::refused(409, 11010));
            }
            Step::CreateApp(spec) => {
                let mut app = spec.over(None);
                (app.id, app.aud) = (self.new_id(), self.new_id());
                Fact::App(self.apps.entry(app.domain.clone()).or_insert(app).clone())
            }
            Step::UpdateApp(old, spec) => {
                let app =
                    self.apps.get_mut(&old.domain).filter(|app| app.id == old.id).ok_or(Error::refused(404, 11021))?;
                *app = spec.over(Some(app));
                Fact::App(app.clone())
            }
            Step::DeleteApp(old) => {
                self.apps.retain(|_, app| app.id != old.id);
                Fact::Done
            }
            _ => unreachable!("{step:?} is not for Cloudflare"),
        })
    }

    pub fn meddle(&mut self, meddling: Meddling, host: &str) {
        let name = Hostname::verbatim(host);
        let (id, target) = (self.new_id(), self.records.get(&name).and_then(Record::tunnel));
        let tunnel = target.as_ref().and_then(|id| self.tunnels.get_mut(id));
        match (meddling, self.records.get_mut(&name), tunnel, self.apps.get_mut(host)) {
            (Meddling::AddForeignRecord, None, ..) => {
                let (kind, content) = ("A".into(), "192.0.2.1".into());
                self.records.insert(name.clone(), Record { id, name, kind, content, proxied: false, comment: None });
            }
            (Meddling::DeleteRecord, ..) => drop(self.records.remove(&name)),
            (Meddling::UnproxyRecord, Some(record), ..) => record.proxied = false,
            (Meddling::RepointRecord, Some(record), ..) => record.content = "elsewhere.example.net".into(),
            (Meddling::DeleteTunnel, ..) => target.iter().for_each(|id| self.delete_tunnel(id)),
            (Meddling::RenameTunnel, _, Some(tunnel), _) => tunnel.name = format!("renamed-{id}"),
            (Meddling::ReplaceRules, _, Some(tunnel), _) => {
                let teapot = Rule { service: "http_status:418".into(), ..Rule::default() };
                tunnel.rules = Some(Rules { ingress: vec![teapot], ..Rules::default() }.into());
            }
            (Meddling::DeleteApp, ..) => drop(self.apps.remove(host)),
            (Meddling::OpenApp, .., Some(app)) => {
                app.policies = from_value(json!([{"decision": "allow", "include": [{"everyone": {}}]}])).unwrap();
            }
            (Meddling::RenameApp, .., Some(app)) => app.name = "renamed".into(),
            _ => {}
        }
    }

    /// The tunnel that a visitor's request goes to.
    pub fn resolve(&self, hostname: &Hostname) -> Option<(&TunnelId, &CloudflareTunnel)> {
        let record = self.records.get(hostname).or_else(|| self.records.get(&hostname.wildcard()?))?;
        self.tunnels.iter().find(|(id, _)| record.serves(id))
    }

    /// The most specific application decides.
    pub fn app_for(&self, hostname: &Hostname) -> Option<&App> {
        self.apps.get(hostname.as_str()).or_else(|| self.apps.get(hostname.wildcard()?.as_str()))
    }

    pub fn paint(&self, picture: &mut Picture) {
        picture.cloudflare_tunnels =
            self.tunnels.iter().map(|(id, tunnel)| (id.to_string(), tunnel.name.clone())).collect();
        let state = |it: &Record| RecordState {
            name: it.name.to_string(),
            content: it.content.clone(),
            comment: it.comment.clone(),
        };
        picture.records = self.records.values().map(state).collect();
        picture.apps = self.apps.keys().cloned().collect();
    }

    fn tunnel(&mut self, id: &TunnelId) -> Result<&mut CloudflareTunnel, Error> {
        self.tunnels.get_mut(id).ok_or(Error::refused(404, 1055))
    }

    fn delete_tunnel(&mut self, id: &TunnelId) {
        self.deleted.extend(self.tunnels.remove_entry(id).map(|(id, tunnel)| (id, tunnel.name)));
    }

    fn new_id(&mut self) -> String {
        self.ids += 1;
        format!("00000000-0000-4000-8000-{:012}", self.ids)
    }
}

impl Caller<'_> {
    fn list<T>(&self, items: impl Iterator<Item = T>) -> Listing<T> {
        let step = if self.are_listings_partial { 2 } else { 1 };
        Listing { items: items.step_by(step).collect(), gap: self.are_listings_partial.then(Error::incomplete) }
    }
}

fn summary(id: &TunnelId, name: &str, is_deleted: bool) -> TunnelSummary {
    TunnelSummary { id: id.clone(), name: name.into(), deleted_at: is_deleted.then(String::new), token: None }
}

fn token(id: &TunnelId) -> ConnectorToken {
    ConnectorToken::stored(&BASE64_STANDARD.encode(format!(r#"{{"t":"{id}"}}"#)))
}
