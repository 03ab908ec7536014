//! Tracks cloudflared's connections and ingress rules by reading its log.

use std::collections::{BTreeSet, VecDeque};

const TAIL_LINES: usize = 10;
const DISCONNECT_MESSAGES: [&str; 4] =
    ["Unregistered tunnel connection", "Connection terminated", "Lost connection with the edge", "Retrying connection"];

/// Where cloudflared's current ingress rules came from.
#[derive(Clone, Copy, Default, PartialEq)]
enum RuleSource {
    /// cloudflared has no rules, and answers 503.
    #[default]
    None,
    /// The config file that cloudflared was started with.
    Local,
    Cloudflare,
}

#[derive(Default)]
pub struct Log {
    /// The indexes of the connections that are up.
    connections: BTreeSet<u8>,
    rules: RuleSource,
    region: Option<String>,
    last_error: Option<String>,
    tail: VecDeque<String>,
}

impl Log {
    pub fn new(has_own_rules: bool) -> Self {
        Self { rules: if has_own_rules { RuleSource::Local } else { RuleSource::None }, ..Self::default() }
    }

    pub fn read(&mut self, line: &str) {
        if let Some(index) = field(line, "connIndex").and_then(|index| index.parse().ok()) {
            if line.contains("Registered tunnel connection") {
                self.connections.insert(index);
            } else if DISCONNECT_MESSAGES.iter().any(|message| line.contains(message)) {
                self.connections.remove(&index);
            }
        }
        if let Some((_, update)) = line.split_once("Updated to new configuration ") {
            self.rules = if update.starts_with("config=null") { RuleSource::None } else { RuleSource::Cloudflare };
        }
        if let Some(region) = ["location", "region", "colo"].iter().find_map(|name| field(line, name)) {
            self.region = Some(region.to_ascii_uppercase());
        }
        if let Some((_, error)) = line.split_once(" ERR ") {
            self.last_error = Some(error.into());
        }
        if self.tail.len() == TAIL_LINES {
            self.tail.pop_front();
        }
        self.tail.push_back(line.into());
    }

    pub fn is_serving(&self) -> bool {
        self.rules != RuleSource::None && !self.connections.is_empty()
    }

    pub fn has_cloudflares_rules(&self) -> bool {
        self.rules == RuleSource::Cloudflare
    }

    /// The Cloudflare data centre of the latest connection.
    pub fn region(&self) -> Option<&str> {
        self.region.as_deref()
    }

    pub fn last_error(&self) -> Option<&str> {
        self.last_error.as_deref()
    }

    pub fn tail(&self) -> String {
        Vec::from_iter(self.tail.iter().map(String::as_str)).join("\n")
    }
}

/// The value of `name=` in a log line, if the value is a short word.
fn field<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    let value = line.split(' ').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    let is_word = value.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    (is_word && (1..=16).contains(&value.len())).then_some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_serves_while_it_has_rules_and_any_connection() {
        let mut log = Log::default();
        let serving = [
            "2026-01-01T12:00:00Z INF Registered tunnel connection connIndex=0 event=0 location=lhr01 protocol=quic",
            r#"2026-01-01T12:00:00Z INF Updated to new configuration config="{}" version=1"#,
            "2026-01-01T12:00:01Z INF Registered tunnel connection connIndex=1 event=0 location=ams08 protocol=quic",
            r#"2026-01-01T12:05:00Z ERR Connection terminated error="timeout" connIndex=0"#,
            "2026-01-01T12:05:00Z INF Retrying connection in up to 1s connIndex=1 event=0",
        ]
        .map(|line| {
            log.read(line);
            log.is_serving()
        });
        assert_eq!(serving, [false, true, true, true, false]);
        assert_eq!(log.region(), Some("AMS08"));
        assert_eq!(log.last_error(), Some(r#"Connection terminated error="timeout" connIndex=0"#));
    }

    #[test]
    fn its_own_rules_serve_until_the_edge_sends_any_even_none() {
        let mut log = Log::new(true);
        let states = [
            "2026-01-01T12:00:00Z INF Registered tunnel connection connIndex=0 event=0 location=lhr01 protocol=quic",
            "2026-01-01T12:00:00Z INF Updated to new configuration config=null version=0",
            r#"2026-01-01T12:00:01Z INF Updated to new configuration config="{}" version=1"#,
        ]
        .map(|line| {
            log.read(line);
            (log.is_serving(), log.has_cloudflares_rules())
        });
        assert_eq!(states, [(true, false), (false, false), (true, true)]);
    }
}
