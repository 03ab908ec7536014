//! The simulation's model of Cloudflare: one account, the operator's calls to it, and people's edits of it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use sandbox::scenario::{FOREIGN_APP, Meddling, OLD_ADDRESS, Picture, RecordState};
use serde_json::{from_value, json};

use super::tokens::Connections;
use crate::{
    cloudflare::{
        App, Error, Groups, Id, Listing, Policies, Record, Resolution, Rule, Rules, TunnelId, TunnelSummary, Zone,
    },
    controller::{
        desired::backups,
        step::{Step, StepOutput},
    },
    resource::{Access, Hostname},
};

const ZONES: [(&str, &str); 2] =
    [("example.com", "00000000000000000000000000000c03"), ("example.org", "00000000000000000000000000000049")];

#[derive(Default)]
pub struct Cloudflare {
    pub tunnels: BTreeMap<TunnelId, CloudflareTunnel>,
    pub records: BTreeMap<Hostname, Record>,
    pub apps: Vec<App>,
    /// The marks on Access policies.
    pub policies: BTreeSet<String>,
    /// The limit on records, in all zones together.
    pub record_quota: Option<usize>,
    /// Purges that the model of the edge's cache has not yet applied.
    pub purged: Vec<Hostname>,
    /// The names of deleted tunnels, which Cloudflare still returns by id.
    deleted: BTreeMap<TunnelId, String>,
    last_id: u64,
}

pub struct CloudflareTunnel {
    pub name: String,
    pub rules: Option<Arc<Rules>>,
    pub connections: Connections,
}

/// The caller's settings, and the outages that affect its call.
pub struct Caller<'a> {
    /// Only tunnels whose names start with this are listed.
    pub prefix: String,
    /// The name for a tunnel that is created or renamed.
    pub tunnel_name: Option<String>,
    pub lost_zone: Option<&'a str>,
    pub are_listings_partial: bool,
}

impl Cloudflare {
    pub fn call(&mut self, step: &Step, caller: &Caller) -> Result<StepOutput, Error> {
        match step {
            Step::FindZone(_)
            | Step::ListRecords(_)
            | Step::CreateRecord(..)
            | Step::UpdateRecord(..)
            | Step::DeleteRecord(..)
            | Step::Resolve(..)
            | Step::Purge(..) => self.call_zones(step, caller),
            Step::CheckPermission
            | Step::ListApps
            | Step::ListPolicies
            | Step::ListLoginMethods
            | Step::ListGroups
            | Step::ReadOrganization
            | Step::CreateApp(..)
            | Step::UpdateApp(..)
            | Step::DeleteApp(..)
            | Step::DeletePolicies(_) => self.call_access(step, caller),
            _ => self.call_tunnels(step, caller),
        }
    }

    fn call_tunnels(&mut self, step: &Step, caller: &Caller) -> Result<StepOutput, Error> {
        let name = caller.tunnel_name.clone().unwrap_or_default();
        Ok(match step {
            Step::ListTunnels => {
                let marked = self.tunnels.iter().filter(|(_, tunnel)| tunnel.name.starts_with(&caller.prefix));
                StepOutput::Tunnels(caller.list(marked.map(|(id, tunnel)| summary(id, &tunnel.name, false))))
            }
            Step::ReadTunnel(id) => {
                let live = self.tunnels.get(id).map(|tunnel| summary(id, &tunnel.name, false));
                StepOutput::Tunnel(live.or(self.deleted.get(id).map(|name| summary(id, name, true))))
            }
            Step::ReadRecordBackups(id) => StepOutput::RecordBackups(
                self.tunnels.get(id).and_then(|tunnel| tunnel.rules.as_deref()).map(backups::read).unwrap_or_default(),
            ),
            Step::CreateTunnel(_) if self.tunnels.values().any(|tunnel| tunnel.name == name) => {
                return Err(Error::refused(409, 1013));
            }
            Step::CreateTunnel(_) => {
                let (id, connections) = (TunnelId::from(self.new_id()), Connections::default());
                let token = Some(connections.token(&id));
                self.tunnels.insert(id.clone(), CloudflareTunnel { name: name.clone(), rules: None, connections });
                StepOutput::Tunnel(Some(TunnelSummary { token, ..summary(&id, &name, false) }))
            }
            Step::RenameTunnel(id) => {
                self.tunnel(id)?.name = name;
                StepOutput::Done
            }
            Step::DeleteTunnel(id) => {
                self.delete_tunnel(id);
                StepOutput::Done
            }
            Step::ReadToken(id) => StepOutput::Token(self.tunnel(id)?.connections.token(id)),
            Step::RotateToken(id, _) => StepOutput::Connectors(self.tunnel(id)?.connections.rotate()),
            Step::ListConnectors(id) => StepOutput::Connectors(self.tunnel(id)?.connections.list()),
            Step::Disconnect(id, connectors) => {
                StepOutput::Connectors(self.tunnel(id)?.connections.disconnect(connectors))
            }
            Step::ReadRules(id) => StepOutput::Rules(self.tunnel(id)?.rules.as_deref().cloned()),
            Step::PutRules(id, rules) => {
                self.tunnel(id)?.rules = Some(rules.clone());
                StepOutput::Done
            }
            _ => unreachable!("{step:?} is not for Cloudflare"),
        })
    }

    fn call_zones(&mut self, step: &Step, caller: &Caller) -> Result<StepOutput, Error> {
        let zone = |id: &Id| {
            let zone = ZONES.iter().find(|(name, other)| *other == id.as_str() && Some(*name) != caller.lost_zone);
            zone.map(|(name, _)| *name).ok_or(Error::refused(403, 10000))
        };
        Ok(match step {
            Step::FindZone(domain) => {
                let found =
                    ZONES.iter().find(|(name, _)| domain.as_str().ends_with(name) && Some(*name) != caller.lost_zone);
                let zone = |(name, id): &(&str, &str)| {
                    let plan = json!({"legacy_id": "free"});
                    json!({"id": id, "name": name, "name_servers": ["ns.test"], "plan": plan, "created_on": "2026"})
                };
                StepOutput::Zone(found.map(|found| from_value::<Zone>(zone(found)).unwrap()))
            }
            Step::ListRecords(id) => {
                let zone = zone(id)?;
                StepOutput::Records(
                    caller.list(self.records.values().filter(|record| record.name.as_str().ends_with(zone)).cloned()),
                )
            }
            Step::CreateRecord(id, new) => match zone(id)? {
                _ if self.records.contains_key(&new.name) => return Err(Error::refused(400, 81053)),
                _ if self.record_quota.is_some_and(|quota| self.records.len() >= quota) => {
                    return Err(Error::refused(400, 81045));
                }
                _ => {
                    let record = Record { id: self.new_id(), ..*new.clone() };
                    self.records.insert(new.name.clone(), record);
                    StepOutput::Done
                }
            },
            Step::UpdateRecord(id, old, new) => {
                zone(id)?;
                let id = if old.kind == new.kind { old.id.clone() } else { self.new_id() };
                let record = self
                    .records
                    .get_mut(&old.name)
                    .filter(|record| record.id == old.id)
                    .ok_or(Error::refused(404, 81044))?;
                *record = Record { id, ..*new.clone() };
                StepOutput::Done
            }
            Step::Resolve(..) => StepOutput::Resolution(Resolution::Found),
            Step::Purge(id, name) => {
                zone(id)?;
                self.purged.push(name.clone());
                StepOutput::Done
            }
            Step::DeleteRecord(id, old) => {
                zone(id)?;
                self.records.retain(|_, record| record.id != old.id);
                StepOutput::Done
            }
            _ => unreachable!("{step:?} is not for Cloudflare"),
        })
    }

    fn call_access(&mut self, step: &Step, caller: &Caller) -> Result<StepOutput, Error> {
        Ok(match step {
            Step::CheckPermission => StepOutput::Done,
            Step::ListApps => StepOutput::Apps(caller.list(self.apps.iter().cloned())),
            Step::ListPolicies => StepOutput::Policies(self.policies.clone()),
            Step::ListLoginMethods => StepOutput::AdmitsGuests(true),
            Step::ListGroups => StepOutput::Groups(Groups::default()),
            Step::ReadOrganization => {
                StepOutput::Organization(from_value(json!({"auth_domain": "team.cloudflareaccess.com"})).unwrap())
            }
            Step::CreateApp(_, new) => {
                let mut app = *new.clone();
                (app.id, app.aud) = (self.new_id(), self.new_id());
                self.put_app(app)?
            }
            Step::UpdateApp(_, old, _) if self.apps.iter().all(|app| app.id != old.id) => {
                return Err(Error::refused(404, 11021));
            }
            Step::UpdateApp(_, _, new) => self.put_app(*new.clone())?,
            Step::DeleteApp(_, old) => {
                self.apps.retain(|app| app.id != old.id);
                StepOutput::Done
            }
            Step::DeletePolicies(mark) => {
                self.policies.retain(|other| other != mark || self.apps.iter().any(|app| app.name == *mark));
                StepOutput::Done
            }
            _ => unreachable!("{step:?} is not for Cloudflare"),
        })
    }

    fn put_app(&mut self, new: App) -> Result<StepOutput, Error> {
        self.policies.insert(new.name.clone());
        let is_wanted = |address: Hostname| new.addresses().any(|other| other == address);
        if self.apps.iter().filter(|app| app.id != new.id).flat_map(App::addresses).any(is_wanted) {
            return Err(Error::refused(409, 11010));
        }
        self.apps.retain(|app| app.id != new.id);
        self.apps.push(new.clone());
        Ok(StepOutput::App(new))
    }

    /// Makes a change that someone could make in Cloudflare's dashboard, if it applies to the hostname.
    pub fn meddle(&mut self, meddling: Meddling, host: &str) {
        let name = Hostname::verbatim(host);
        let (id, target) = (self.new_id(), self.records.get(&name).and_then(Record::tunnel));
        let tunnel = target.as_ref().and_then(|id| self.tunnels.get_mut(id));
        let is_here = |app: &App| app.addresses().any(|address| address == name);
        match (meddling, self.records.get_mut(&name), tunnel, self.apps.iter_mut().find(|app| is_here(app))) {
            (Meddling::AddForeignRecord | Meddling::AddOldRecord, None, ..) => {
                let content = if meddling == Meddling::AddOldRecord { OLD_ADDRESS } else { "192.0.2.1" };
                let record = json!({"id": id, "name": name, "type": "A", "content": content, "ttl": 1});
                self.records.insert(name.clone(), from_value(record).unwrap());
            }
            (Meddling::AddForeignApp, .., None) => {
                let mut app = App::new(FOREIGN_APP, host, foreign_policies());
                (app.id, app.aud) = (id.clone(), id);
                self.apps.push(app);
            }
            (Meddling::DeleteRecord, ..) => {
                self.records.remove(&name);
            }
            (Meddling::UnproxyRecord, Some(record), ..) => record.proxied = false,
            (Meddling::RepointRecord, Some(record), ..) => record.content = "elsewhere.example.net".into(),
            (Meddling::DeleteTunnel, ..) => {
                if let Some(id) = &target {
                    self.delete_tunnel(id);
                }
            }
            (Meddling::RenameTunnel, _, Some(tunnel), _) => tunnel.name = format!("renamed-{id}"),
            (Meddling::ReplaceRules, _, Some(tunnel), _) => {
                let teapot = Rule { service: "http_status:418".into(), ..Rule::default() };
                tunnel.rules = Some(Rules { ingress: vec![teapot], ..Rules::default() }.into());
            }
            (Meddling::DeleteApp, ..) => self.apps.retain(|app| !is_here(app)),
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

    /// The application for a hostname, and the one for its `/hooks`. The most specific decides.
    pub fn apps_for(&self, hostname: &Hostname) -> [Option<&App>; 2] {
        let at = |name: &Hostname| self.apps.iter().find(|app| app.addresses().any(|address| address == *name));
        let whole = at(hostname).or_else(|| at(&hostname.wildcard()?));
        let of_hooks = self.apps.iter().find(|app| app.domain.strip_prefix(hostname.as_str()) == Some("/hooks"));
        [whole, of_hooks.or(whole)]
    }

    /// Removes the foreign records and applications.
    pub fn tidy(&mut self) {
        self.records.retain(|_, record| record.tunnel().is_some());
        self.apps.retain(|app| app.name != FOREIGN_APP);
    }

    /// Copies the account's state into the form that the oracle reads.
    pub fn update_picture(&self, picture: &mut Picture) {
        picture.cloudflare_tunnels =
            self.tunnels.iter().map(|(id, tunnel)| (id.to_string(), tunnel.name.clone())).collect();
        let state = |record: &Record| RecordState {
            name: record.name.to_string(),
            content: record.content.clone(),
            comment: record.comment.clone(),
        };
        picture.records = self.records.values().map(state).collect();
        picture.apps = self.apps.iter().flat_map(App::addresses).map(|address| address.to_string()).collect();
        let is_intact = |app: &&App| app.name == FOREIGN_APP && app.policies == foreign_policies();
        picture.foreign_apps = self.apps.iter().filter(is_intact).map(|app| app.domain.clone()).collect();
    }

    fn tunnel(&mut self, id: &TunnelId) -> Result<&mut CloudflareTunnel, Error> {
        self.tunnels.get_mut(id).ok_or(Error::refused(404, 1055))
    }

    fn delete_tunnel(&mut self, id: &TunnelId) {
        self.deleted.extend(self.tunnels.remove_entry(id).map(|(id, tunnel)| (id, tunnel.name)));
    }

    fn new_id(&mut self) -> String {
        self.last_id += 1;
        format!("00000000-0000-4000-8000-{:012}", self.last_id)
    }
}

impl Caller<'_> {
    fn list<T>(&self, items: impl Iterator<Item = T>) -> Listing<T> {
        let step = if self.are_listings_partial { 2 } else { 1 };
        Listing { items: items.step_by(step).collect(), gap: self.are_listings_partial.then(Error::incomplete) }
    }
}

fn foreign_policies() -> Policies {
    Policies::new(&Access { emails: vec!["them@example.net".into()], ..Access::default() }, None)
}

fn summary(id: &TunnelId, name: &str, is_deleted: bool) -> TunnelSummary {
    TunnelSummary {
        id: id.clone(),
        name: name.into(),
        deleted_at: is_deleted.then(String::new),
        config_src: None,
        token: None,
    }
}
