//! A tunnels.yaml. Its keys are flags, and are parsed as those, so the two never differ.
//!
//! A key that is not known is refused: it may have been meant to keep someone out.

use std::{
    env,
    fs::File,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Arg, Args, Command, FromArgMatches};
use ipnet::IpNet;
use serde_json::{Map, Value};

use super::{
    args::{AppArgs, TunnelArgs},
    values, variables,
};
use crate::{
    cli::{
        document,
        target::{self, Target},
    },
    resource::PathMatch,
    wire,
};

const NAMES: [&str; 2] = ["tunnels.yaml", "tunnels.yml"];
const MAX_BYTES: u64 = 256 << 10;
const MAX_APPS: usize = 50;
const FORM: &str = "write it as `tunnels: {web: {addr: 3000}, api: {addr: 8000, path: /api}}`";

pub struct Project {
    pub tunnel: TunnelArgs,
    /// By name. Each is looked at only if it is to be started.
    apps: Vec<(String, Fields)>,
    /// What every app has, unless it says otherwise.
    common: Fields,
    folder: PathBuf,
}

/// One app, as it was asked for.
pub struct Entry {
    pub name: String,
    pub target: Target,
    /// Empty for the root.
    pub path: String,
    pub strips_path: bool,
    pub args: AppArgs,
}

/// By the name of the flag.
type Fields = Map<String, Value>;

/// The nearest, no further up than the root of the repository, or the home folder.
pub fn find(from: &Path) -> Option<PathBuf> {
    let is_top = |folder: &&Path| folder.join(".git").exists() || Some(*folder) == std::env::home_dir().as_deref();
    let top = from.ancestors().position(|it| is_top(&it)).unwrap_or(0);
    from.ancestors().take(top + 1).flat_map(|folder| NAMES.map(|name| folder.join(name))).find(|path| path.is_file())
}

impl Project {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = document::read_within(MAX_BYTES, File::open(path)?)?;
        Self::parse(&wire::text(&bytes)?, path.parent().unwrap_or(Path::new("")))
    }

    fn parse(text: &str, folder: &Path) -> Result<Self> {
        let document = document::parse_strictly(text).map_err(|error| match text.contains("${") {
            true => anyhow!("{error}; between braces, a value with ${{NAME}} needs quotes"),
            false => error,
        });
        let Value::Object(top) = document? else { bail!("it names no app: {FORM}") };
        let mut common = fields(top)?;
        common.remove("version");
        let named = |item: Value| Some((scalar(item.get("name")?)?, item));
        let apps: Vec<(String, Value)> = match common.remove("tunnels") {
            Some(Value::Object(apps)) => apps.into_iter().collect(),
            Some(Value::Array(apps)) => {
                apps.into_iter().map(named).collect::<Option<_>>().context("each app in a list needs a name")?
            }
            _ => Vec::new(),
        };
        ensure!(!apps.is_empty(), "it names no app under `tunnels`: {FORM}");
        ensure!(apps.len() <= MAX_APPS, "it names more than {MAX_APPS} apps");
        let app = |(name, written): (String, Value)| {
            let is_plain = (1..=63).contains(&name.len())
                && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_.".contains(&it));
            ensure!(is_plain, "{name:?} cannot be an app's name: use letters, digits and - _ .");
            let own = if let Value::Object(own) = written { own } else { Map::from_iter([("addr".into(), written)]) };
            Ok((name.clone(), fields(own).with_context(|| format!("in {name}"))?))
        };
        let apps: Vec<(String, Fields)> = apps.into_iter().map(app).collect::<Result<_>>()?;
        let is_repeated = |(index, (name, _)): &(usize, &(String, Fields))| {
            apps[..*index].iter().any(|it| it.0.eq_ignore_ascii_case(name))
        };
        if let Some((_, (name, _))) = apps.iter().enumerate().find(is_repeated) {
            bail!("two apps are named {name}");
        }
        let (of_all, common): (Fields, Fields) =
            common.into_iter().partition(|(key, _)| flag::<TunnelArgs>(key).is_some());
        parse::<AppArgs>(&common)?;
        Ok(Self { tunnel: parse(&of_all)?, apps, common, folder: folder.into() })
    }

    pub fn has(&self, name: &str) -> bool {
        self.apps.iter().any(|(own, _)| own.eq_ignore_ascii_case(name))
    }

    /// All of them, if no name is given.
    pub fn entries(&self, names: &[String]) -> Result<Vec<Entry>> {
        if let Some(name) = names.iter().find(|name| !self.has(name)) {
            let all: Vec<&str> = self.apps.iter().map(|(name, _)| name.as_str()).collect();
            bail!("it has no app {name:?}, only {}", all.join(", "));
        }
        let chosen =
            self.apps.iter().filter(|(own, _)| names.is_empty() || names.iter().any(|it| it.eq_ignore_ascii_case(own)));
        chosen.map(|(name, own)| self.entry(name, own.clone()).with_context(|| format!("in {name}"))).collect()
    }

    fn entry(&self, name: &str, mut own: Fields) -> Result<Entry> {
        let mut take = |key: &str| {
            own.remove(key).map(|it| scalar(&it).with_context(|| format!("{key} needs one value"))).transpose()
        };
        let (address, word, path, _) = (take("addr")?, take("proto")?, take("path")?, take("name")?);
        let strips_path = take("strip-path")?.map_or(Ok(false), |text| boolean("strip-path", &text))?;
        let said = word.map(|word| target::protocol(&word).context("proto is http, https, tcp or ssh")).transpose()?;
        if let Some(key) = own.keys().find(|key| flag::<TunnelArgs>(key).is_some()) {
            bail!("{key} is for all the apps at once: move it to the top of the file, or run this app by itself");
        }
        let (path, has_own_exempt) = (values::path(&path.unwrap_or_default())?, own.contains_key("exempt"));
        let mut args: AppArgs = parse(&self.common.clone().into_iter().chain(own).collect())?;
        if let Some(stray) = args.exempt.iter().find(|it| has_own_exempt && !PathMatch::is_within(it, &path)) {
            bail!("exempt {stray} is not below its path: write it whole, as {path}{stray}");
        }
        // To turn one more visitor away must not let the others in.
        let denied = parse::<AppArgs>(&self.common)?.cidr_deny;
        args.cidr_deny.extend(denied.into_iter().filter(|it| !args.cidr_deny.contains(it)).collect::<Vec<IpNet>>());
        args.basic_auth_file = args.basic_auth_file.map(|file| self.folder.join(file));
        let target = Target::parse(&address.context("it needs addr, such as 3000")?, said, &self.folder)?;
        Ok(Entry { name: name.into(), target, path, strips_path, args })
    }
}

/// Takes `hostHeader`, `host_header` and `Host-Header` alike, and the other names of each.
fn fields(written: Map<String, Value>) -> Result<Fields> {
    let mut fields = Fields::new();
    for (key, value) in written {
        let squashed = key.to_lowercase().replace(['-', '_', ' '], "");
        let name = match squashed.as_str() {
            "addr" | "address" | "target" | "port" => "addr".into(),
            "proto" | "protocol" => "proto".into(),
            "strippath" | "stripprefix" => "strip-path".into(),
            "path" | "name" | "tunnels" | "version" => squashed,
            _ => flag::<AppArgs>(&squashed).or(flag::<TunnelArgs>(&squashed)).and_then(|it| Some(it.get_long()?.to_owned())).with_context(|| {
                format!("{key:?} is not known; an app has addr, proto, path, strip-path, and the flags in `kubectl tunnel up --help` such as url")
            })?,
        };
        ensure!(fields.insert(name.clone(), value).is_none(), "{name} is given twice");
    }
    Ok(fields)
}

fn command<A: Args>() -> Command {
    A::augment_args(Command::new("up").no_binary_name(true).disable_help_flag(true))
}

fn flag<A: Args>(key: &str) -> Option<Arg> {
    let is_it = |name: &str| name.replace('-', "") == key.replace('-', "");
    let is_named =
        |arg: &&Arg| arg.get_long().into_iter().chain(arg.get_all_aliases().into_iter().flatten()).any(is_it);
    command::<A>().get_arguments().find(is_named).cloned()
}

fn parse<A: Args + FromArgMatches>(fields: &Fields) -> Result<A> {
    let mut words = Vec::new();
    for (key, value) in fields {
        let arg = flag::<A>(key).with_context(|| format!("{key} belongs to one app"))?;
        let texts: Option<Vec<String>> = match value {
            Value::Array(items) => items.iter().map(scalar).collect(),
            Value::Object(pairs) if key.ends_with("-add") => {
                pairs.iter().map(|(name, it)| Some(format!("{name}: {}", scalar(it)?))).collect()
            }
            value => scalar(value).map(|text| vec![text]),
        };
        let texts = texts
            .filter(|texts| !texts.is_empty())
            .with_context(|| format!("{key} needs a value, or a list of them"))?;
        if key == "url" {
            for text in texts {
                words.push(format!("--url={}", variables::expand(&text, |name| env::var(name).ok())?));
            }
        } else if arg.get_action().takes_values() {
            words.extend(texts.iter().map(|text| format!("--{key}={text}")));
        } else if boolean(key, &texts.concat())? {
            words.push(format!("--{key}"));
        }
    }
    let read = command::<A>().try_get_matches_from(words).and_then(|matches| A::from_arg_matches(&matches));
    read.map_err(|error| {
        anyhow!("{}", error.to_string().lines().next().unwrap_or_default().replace("error: ", "").replace("'--", "'"))
    })
}

fn boolean(key: &str, text: &str) -> Result<bool> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => bail!("{key} is true or false"),
    }
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()).filter(|text| !text.trim().is_empty()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Vec<Entry>> {
        Project::parse(text, Path::new(""))?.entries(&[])
    }

    #[test]
    fn the_same_apps_are_read_from_every_spelling() {
        for text in [
            "host-header: rewrite\ntunnels:\n  api: {addr: 8000, path: /api, url: shop}\n  web: 3000\n",
            "version: '2'\r\ntunnels:\r\n  api: {proto: HTTP, Port: '8000', path: api/*, subdomain: Shop, host_header: rewrite}\r\n  web: {addr: 'localhost:3000', hostHeader: Rewrite}\r\n",
            r#"{"hostHeader": "rewrite", "tunnels": [{"name": "api", "target": 8000, "path": "/api/", "url": "shop"}, {"name": "web", "addr": 3000}]}"#,
        ] {
            let entries = read(text).unwrap();
            let said: Vec<String> = entries.iter().map(|it| format!("{} {}{}", it.name, it.target, it.path)).collect();
            assert_eq!(said, ["api http://localhost:8000/api", "web http://localhost:3000"], "{text}");
            assert!(entries.iter().all(|it| it.args.host_header == Some(values::HostHeader::Rewrite)));
            assert_eq!(entries[0].args.url, values::name("shop").ok());
        }
    }

    #[test]
    fn an_apps_deny_list_adds_to_that_of_all() {
        let entries =
            read("cidr-deny: 192.0.2.0/24\ntunnels: {api: {addr: 1, cidr-deny: 203.0.113.7}, web: 2}").unwrap();
        assert_eq!([0, 1].map(|index| entries[index].args.cidr_deny.len()), [2, 1]);
    }

    #[test]
    fn nothing_that_may_protect_is_dropped() {
        for (text, cause) in [
            ("tunnels: {web: {addr: 1, basic-atuh: 'a:b'}}", "\"basic-atuh\" is not known"),
            ("tunnels: {web: {addr: 1, allow: a@example.com}}", "move it to the top"),
            ("tunnels: {web: {addr: 1, cidr-allow: []}}", "needs a value"),
            ("allow:\ntunnels: {web: 1}", "needs a value"),
            ("tunnels: {web: {addr: 1, cidr_allow: 10.0.0.0/8, cidrAllow: 0.0.0.0/0}}", "given twice"),
            ("tunnels:\n  web: {addr: 1, auth: 'a:b'}\n  web: 2", "line 3"),
            ("tunnels: {web: 1}\n---\nallow: a@example.com", "more than one document"),
            ("tunnels: {web: {addr: 1, cidr-allow: office}}", "is not an address"),
            ("tunnels: {web: {url: shop}}", "needs addr"),
            ("tunnels: {api: {addr: 1, path: /api, exempt: /hook}}", "as /api/hook"),
            ("tunnels: {web: {addr: 1, url: a-${USER}}}", "needs quotes"),
            ("tunnels: {web: {addr: 1, url: 'a-${NO_SUCH_VARIABLE}'}}", "NO_SUCH_VARIABLE, which is not set"),
            ("tunnels: {api: {addr: 1, path: /api, strip-path: /api}}", "true or false"),
            ("", "names no app"),
        ] {
            let error = format!("{:#}", read(text).err().expect(text));
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
