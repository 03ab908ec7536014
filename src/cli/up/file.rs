//! Reads a tunnels.yaml. Its keys are the flags of `up` and go through clap, so the file and the flags never differ.
//!
//! An unknown key is an error: it may be a misspelt restriction.

use std::{
    env,
    fs::File,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Arg, Args, Command, FromArgMatches};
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

const PASSWORD_KEYS: [&str; 2] = ["basic-auth", "basic-auth-file"];
const FILE_NAMES: [&str; 2] = ["tunnels.yaml", "tunnels.yml"];
const MAX_BYTES: u64 = 256 << 10;
const MAX_APPS: usize = 50;
const FORM: &str = "write it as `tunnels: {web: {addr: 3000}, api: {addr: 8000, path: /api}}`";

/// A parsed tunnels.yaml.
pub struct Project {
    pub tunnel: TunnelArgs,
    /// Each app's name and fields. The values are parsed only if the app is selected.
    apps: Vec<(String, Fields)>,
    /// The defaults for every app.
    common: Fields,
    /// The file's folder, where relative paths start.
    folder: PathBuf,
}

/// One app, as the file or the command line describes it.
pub struct RequestedApp {
    pub name: String,
    pub target: Target,
    /// The path prefix, which is empty for the root.
    pub path: String,
    pub strips_path: bool,
    pub args: AppArgs,
}

/// Values by canonical key, which for a flag is its long name.
type Fields = Map<String, Value>;

/// Finds the nearest tunnels.yaml, no further up than the repository's root or the home folder.
/// Outside both, only `from` is searched.
pub fn find(from: &Path) -> Option<PathBuf> {
    let is_top = |folder: &&Path| folder.join(".git").exists() || Some(*folder) == std::env::home_dir().as_deref();
    let top = from.ancestors().position(|folder| is_top(&folder)).unwrap_or(0);
    from.ancestors()
        .take(top + 1)
        .flat_map(|folder| FILE_NAMES.map(|name| folder.join(name)))
        .find(|path| path.is_file())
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
        let mut common = canonical_fields(top)?;
        common.remove("version");
        let apps = parse_apps(common.remove("tunnels"))?;
        let (tunnel_fields, common): (Fields, Fields) =
            common.into_iter().partition(|(key, _)| find_flag::<TunnelArgs>(key).is_some());
        // A bad default is an error even if every app overrides it.
        parse_flags::<AppArgs>(&common)?;
        Ok(Self { tunnel: parse_flags(&tunnel_fields)?, apps, common, folder: folder.into() })
    }

    pub fn has(&self, name: &str) -> bool {
        self.apps.iter().any(|(app, _)| app.eq_ignore_ascii_case(name))
    }

    /// The named apps, or every app if `names` is empty.
    pub fn select_apps(&self, names: &[String]) -> Result<Vec<RequestedApp>> {
        if let Some(name) = names.iter().find(|name| !self.has(name)) {
            let all: Vec<&str> = self.apps.iter().map(|(name, _)| name.as_str()).collect();
            bail!("it has no app {name:?}, only {}", all.join(", "));
        }
        let mut selected = Vec::new();
        for (name, fields) in &self.apps {
            if names.is_empty() || names.iter().any(|wanted| wanted.eq_ignore_ascii_case(name)) {
                selected.push(self.app(name, fields.clone()).with_context(|| format!("in {name}"))?);
            }
        }
        Ok(selected)
    }

    fn app(&self, name: &str, mut app_fields: Fields) -> Result<RequestedApp> {
        // These keys are not flags, so clap must not see them.
        let mut take = |key: &str| match app_fields.remove(key) {
            Some(value) => scalar_text(&value).map(Some).with_context(|| format!("{key} needs one value")),
            None => Ok(None),
        };
        let address = take("addr")?;
        let protocol = take("proto")?;
        let path = take("path")?;
        take("name")?;
        let strips_path = take("strip-path")?.map_or(Ok(false), |text| parse_bool("strip-path", &text))?;
        let protocol =
            protocol.map(|word| target::protocol(&word).context("proto is http, https, tcp or ssh")).transpose()?;
        if let Some(key) = app_fields.keys().find(|key| find_flag::<TunnelArgs>(key).is_some()) {
            bail!("{key} is for all the apps at once: move it to the top of the file, or run this app by itself");
        }
        let path = values::path(&path.unwrap_or_default())?;
        let has_own_exempt = app_fields.contains_key("exempt");
        let mut defaults = self.common.clone();
        // An app's own passwords replace the common ones, whichever key has them.
        if PASSWORD_KEYS.iter().any(|&key| app_fields.contains_key(key)) {
            defaults.retain(|key, _| !PASSWORD_KEYS.contains(&key.as_str()));
        }
        let mut args: AppArgs = parse_flags(&defaults.into_iter().chain(app_fields).collect())?;
        if let Some(stray) = args.exempt.iter().find(|exempt| has_own_exempt && !PathMatch::is_within(exempt, &path)) {
            bail!("exempt {stray} is not below its path: write it whole, as {path}{stray}");
        }
        // An app's deny list adds to the common one. Replacing it would let the other denied networks in.
        let mut common_denied = parse_flags::<AppArgs>(&self.common)?.cidr_deny;
        common_denied.retain(|network| !args.cidr_deny.contains(network));
        args.cidr_deny.extend(common_denied);
        args.basic_auth_file = args.basic_auth_file.map(|file| self.folder.join(file));
        let target = Target::parse(&address.context("it needs addr, such as 3000")?, protocol, &self.folder)?;
        Ok(RequestedApp { name: name.into(), target, path, strips_path, args })
    }
}

/// Reads the value of `tunnels`: a mapping by name, or a list of apps that each have a `name`.
fn parse_apps(tunnels: Option<Value>) -> Result<Vec<(String, Fields)>> {
    let with_name = |item: Value| Some((scalar_text(item.get("name")?)?, item));
    let written: Vec<(String, Value)> = match tunnels {
        Some(Value::Object(apps)) => apps.into_iter().collect(),
        Some(Value::Array(apps)) => {
            apps.into_iter().map(with_name).collect::<Option<_>>().context("each app in a list needs a name")?
        }
        _ => Vec::new(),
    };
    ensure!(!written.is_empty(), "it names no app under `tunnels`: {FORM}");
    ensure!(written.len() <= MAX_APPS, "it names more than {MAX_APPS} apps");

    let mut apps = Vec::new();
    for (name, value) in written {
        let is_valid = (1..=63).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        ensure!(is_valid, "{name:?} cannot be an app's name: use letters, digits and - _ .");
        let mapping = match value {
            Value::Object(mapping) => mapping,
            // `web: 3000` is short for `web: {addr: 3000}`.
            address => Map::from_iter([("addr".into(), address)]),
        };
        let fields = canonical_fields(mapping).with_context(|| format!("in {name}"))?;
        apps.push((name, fields));
    }
    for (index, (name, _)) in apps.iter().enumerate() {
        let is_repeated = apps[..index].iter().any(|(earlier, _)| earlier.eq_ignore_ascii_case(name));
        ensure!(!is_repeated, "two apps are named {name}");
    }
    Ok(apps)
}

/// Gives each key its canonical name. `hostHeader`, `host_header`, `Host-Header` and any alias are the same key.
fn canonical_fields(written: Map<String, Value>) -> Result<Fields> {
    let mut fields = Fields::new();
    for (key, value) in written {
        let bare_key = key.to_lowercase().replace(['-', '_', ' '], "");
        let name = match bare_key.as_str() {
            "addr" | "address" | "target" | "port" => "addr".into(),
            "proto" | "protocol" => "proto".into(),
            "strippath" | "stripprefix" => "strip-path".into(),
            "path" | "name" | "tunnels" | "version" => bare_key,
            _ => long_flag_name(&bare_key).with_context(|| {
                format!("{key:?} is not known; an app has addr, proto, path, strip-path, and the flags in `kubectl tunnel up --help` such as url")
            })?,
        };
        ensure!(fields.insert(name.clone(), value).is_none(), "{name} is given twice");
    }
    Ok(fields)
}

fn long_flag_name(key: &str) -> Option<String> {
    let flag = find_flag::<AppArgs>(key).or(find_flag::<TunnelArgs>(key))?;
    flag.get_long().map(String::from)
}

fn clap_command<A: Args>() -> Command {
    A::augment_args(Command::new("up").no_binary_name(true).disable_help_flag(true))
}

fn find_flag<A: Args>(key: &str) -> Option<Arg> {
    let matches_key = |name: &str| name.replace('-', "") == key.replace('-', "");
    let is_named =
        |arg: &&Arg| arg.get_long().into_iter().chain(arg.get_all_aliases().into_iter().flatten()).any(matches_key);
    clap_command::<A>().get_arguments().find(is_named).cloned()
}

/// Writes `fields` as a command line, and has clap parse it.
fn parse_flags<A: Args + FromArgMatches>(fields: &Fields) -> Result<A> {
    let mut words = Vec::new();
    for (key, value) in fields {
        let arg = find_flag::<A>(key).with_context(|| format!("{key} belongs to one app"))?;
        let texts: Option<Vec<String>> = match value {
            Value::Array(items) => items.iter().map(scalar_text).collect(),
            Value::Object(pairs) if key.ends_with("-add") => {
                pairs.iter().map(|(name, value)| Some(format!("{name}: {}", scalar_text(value)?))).collect()
            }
            value => scalar_text(value).map(|text| vec![text]),
        };
        let texts = texts
            .filter(|texts| !texts.is_empty())
            .with_context(|| format!("{key} needs a value, or a list of them"))?;
        // The text of a committed file would be the password.
        ensure!(
            key != "basic-auth" || !texts.iter().any(|text| text.contains("${")),
            "basic-auth takes no variable: give only the user, and set KUBECTL_TUNNEL_PASSWORD, or use basic-auth-file"
        );
        if key == "url" {
            for text in texts {
                words.push(format!("--url={}", variables::expand(&text, |name| env::var(name).ok())?));
            }
        } else if arg.get_action().takes_values() {
            words.extend(texts.iter().map(|text| format!("--{key}={text}")));
        } else if parse_bool(key, &texts.concat())? {
            words.push(format!("--{key}"));
        }
    }
    let parsed = clap_command::<A>().try_get_matches_from(words).and_then(|matches| A::from_arg_matches(&matches));
    parsed.map_err(|error| {
        // clap's message names flags, and the user wrote keys.
        let message = error.to_string();
        let first_line = message.lines().next().unwrap_or_default();
        anyhow!("{}", first_line.replace("error: ", "").replace("'--", "'"))
    })
}

fn parse_bool(key: &str, text: &str) -> Result<bool> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => bail!("{key} is true or false"),
    }
}

fn scalar_text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()).filter(|text| !text.trim().is_empty()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Vec<RequestedApp>> {
        Project::parse(text, Path::new(""))?.select_apps(&[])
    }

    #[test]
    fn the_same_apps_are_read_from_every_spelling() {
        for text in [
            "host-header: rewrite\ntunnels:\n  api: {addr: 8000, path: /api, url: shop}\n  web: 3000\n",
            "version: '2'\r\ntunnels:\r\n  api: {proto: HTTP, Port: '8000', path: api/*, subdomain: Shop, host_header: rewrite}\r\n  web: {addr: 'localhost:3000', hostHeader: Rewrite}\r\n",
            r#"{"hostHeader": "rewrite", "tunnels": [{"name": "api", "target": 8000, "path": "/api/", "url": "shop"}, {"name": "web", "addr": 3000}]}"#,
        ] {
            let apps = read(text).unwrap();
            let described: Vec<String> =
                apps.iter().map(|app| format!("{} {}{}", app.name, app.target, app.path)).collect();
            assert_eq!(described, ["api http://localhost:8000/api", "web http://localhost:3000"], "{text}");
            assert!(apps.iter().all(|app| app.args.host_header == Some(values::HostHeader::Rewrite)));
            assert_eq!(apps[0].args.url, values::name("shop").ok());
        }
    }

    #[test]
    fn an_apps_deny_list_adds_to_that_of_all() {
        let apps = read("cidr-deny: 192.0.2.0/24\ntunnels: {api: {addr: 1, cidr-deny: 203.0.113.7}, web: 2}").unwrap();
        assert_eq!([0, 1].map(|index| apps[index].args.cidr_deny.len()), [2, 1]);
    }

    #[test]
    fn an_apps_passwords_replace_those_of_all() {
        let apps = read("basic-auth-file: team.txt\ntunnels: {admin: {addr: 1, auth: 'root:x'}, web: 2}").unwrap();
        assert_eq!([0, 1].map(|index| apps[index].args.basic_auth_file.is_some()), [false, true]);
        let apps = read("auth: 'team:x'\ntunnels: {admin: {addr: 1, basic-auth-file: root.txt}, web: 2}").unwrap();
        assert_eq!([0, 1].map(|index| apps[index].args.basic_auth.len()), [0, 1]);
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
            ("tunnels: {web: {addr: 1, basic-auth: 'dev:${PASSWORD}'}}", "takes no variable"),
            ("", "names no app"),
        ] {
            let error = format!("{:#}", read(text).err().expect(text));
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
