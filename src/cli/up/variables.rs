//! Environment variables in the `url` of a tunnels.yaml, so that one committed file gives each person their own URL.

use anyhow::{Result, anyhow};

/// Takes `$NAME`, `${NAME}` and `${NAME:-DEFAULT}`. Before the first dot, a value is made fit for one label of a
/// hostname.
pub fn expand(url: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String> {
    let (first_label, domain) = url.split_at(start_of_domain(url));
    let expand_part = |part: &str, tidy: fn(&str) -> String| {
        let value =
            |name: &str| variable(name).map(|value| tidy(&value)).filter(|it| !it.is_empty()).map(Some).ok_or(());
        let expanded = shellexpand::env_with_context(part, value).map(String::from);
        expanded.map_err(|error| anyhow!("url needs the variable {}, which is not set", error.var_name))
    };
    Ok(expand_part(first_label, as_label)? + &expand_part(domain, |value| value.trim().into())?)
}

/// The index of the first dot, or of the variable whose default has that dot.
fn start_of_domain(url: &str) -> usize {
    let Some(dot) = url.find('.') else { return url.len() };
    url[..dot].rfind("${").filter(|&variable| !url[variable..dot].contains('}')).unwrap_or(dot)
}

/// `Ada.Lovelace` and `fix/login_page` become `ada-lovelace` and `fix-login-page`.
fn as_label(value: &str) -> String {
    let words = value.split(|character: char| !character.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    words.collect::<Vec<&str>>().join("-").to_ascii_lowercase()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_stays_within_its_label() {
        let variables = [("USER", "Ada.Lovelace"), ("BRANCH", "fix/_page"), ("DOMAIN", "example.org"), ("EMPTY", "")];
        let variable = |name: &str| variables.iter().find(|(own, _)| *own == name).map(|(_, value)| value.to_string());
        for (url, expected) in [
            ("shop-${USER}", "shop-ada-lovelace"),
            ("$BRANCH.${DOMAIN}", "fix-page.example.org"),
            ("${TEAM:-all}-${EMPTY:-web}", "all-web"),
            ("${HOST:-app.example.com}", "app.example.com"),
            ("${DOMAIN:-app.example.com}", "example.org"),
            ("${USER}${SUFFIX:-.example.com}", "ada-lovelace.example.com"),
            ("https://shop.example.com/", "https://shop.example.com/"),
        ] {
            assert_eq!(expand(url, variable).unwrap(), expected);
        }
        assert_eq!(
            expand("a${EMPTY}", variable).unwrap_err().to_string(),
            "url needs the variable EMPTY, which is not set"
        );
    }
}
