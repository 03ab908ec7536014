//! The reference's tables against the code, and every link against its target.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    process::Command,
};

use regex::Regex;

use super::page;
use crate::support::*;

fn all(pattern: &str, text: &str) -> BTreeSet<String> {
    Regex::new(pattern).unwrap().captures_iter(text).map(|found| found[1].to_owned()).collect()
}

/// What matches in one column of a page's tables.
fn in_column(page: &str, column: usize, pattern: &str) -> BTreeSet<String> {
    let cells = page.lines().filter_map(|line| line.strip_prefix("| ")?.split(" | ").nth(column));
    cells.flat_map(|cell| all(pattern, cell)).collect()
}

#[test]
fn the_variables_in_the_tables_are_the_operators() {
    let help = Command::new(env!("CARGO_BIN_EXE_tunnel-operator")).arg("--help").env_clear().output().unwrap().stdout;
    let variables = all(r"\[env:\s+([A-Z_]+)", str::from_utf8(&help).unwrap());
    let text = page("docs/reference/configuration.md");
    assert!(variables.contains("CLOUDFLARE_ACCOUNT_ID"));
    assert_eq!(&variables - &all("`([A-Z_]+)`", &text), [].into(), "these are not documented");
    let mut listed = in_column(&text, 1, "`([A-Z][A-Z_]+)`");
    // It has no flag, since arguments are public.
    listed.remove("CLOUDFLARE_API_TOKEN");
    assert_eq!(&listed - &variables, [].into(), "these do not exist");
}

#[test]
fn every_value_of_the_chart_is_in_a_table() {
    fn missing(path: &str, value: &Value, listed: &BTreeSet<String>) -> Vec<String> {
        match value.as_object().filter(|inner| !inner.is_empty()) {
            _ if listed.contains(path) => Vec::new(),
            Some(inner) => {
                let below = |key: &str| format!("{path}.{key}").trim_start_matches('.').to_owned();
                inner.iter().flat_map(|(key, value)| missing(&below(key), value, listed)).collect()
            }
            None => vec![path.into()],
        }
    }
    let listed = in_column(&page("docs/reference/configuration.md"), 0, r"`([\w.]+)`");
    let values: Value = serde_saphyr::from_str(&page("charts/tunnel-operator/values.yaml")).unwrap();
    assert_eq!(missing("", &values, &listed), [""; 0]);
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let listing = |folder| Path::new(env!("CARGO_MANIFEST_DIR")).join(folder).read_dir().unwrap();
    let files =
        ["", "docs", "docs/guides", "docs/reference"].into_iter().flat_map(listing).map(|it| it.unwrap().path());
    let pages: Vec<PathBuf> = files.filter(|path| path.extension().is_some_and(|it| it == "md")).collect();
    let anchor = |heading: &String| {
        let kept = heading.chars().filter(|it| it.is_alphanumeric() || " -_".contains(*it));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    assert!(pages.len() > 10);
    for from in pages {
        for link in all(r"\]\(([^):]+)\)", &page(&from)) {
            let (file, wanted) = link.split_once('#').unwrap_or((&link, ""));
            let to = if file.is_empty() { from.clone() } else { from.with_file_name(file) };
            let has_heading = || all("(?m)^#+ (.+)$", &page(&to)).iter().any(|heading| anchor(heading) == wanted);
            assert!(to.exists() && (wanted.is_empty() || has_heading()), "{link} in {}", from.display());
        }
    }
}
