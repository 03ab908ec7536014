//! Formats text for a terminal: escaping, colour, tables, times and sizes.

use std::{
    io::{self, IsTerminal, Write},
    time::Duration,
};

use crossterm::style::{Color, Stylize};

/// How a command prints its result.
#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Json,
}

/// Spells out the characters that a terminal would obey, or that would reorder the line.
pub fn printable(text: &str) -> String {
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return text.into();
    }
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control()
            || matches!(character, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

pub fn capitalized(text: &str) -> String {
    let mut chars = text.chars();
    chars.next().into_iter().flat_map(char::to_uppercase).chain(chars).collect()
}

/// Escapes the control characters in a line of JSON.
/// serde_json leaves DEL and the C1 controls as they are, and some terminals obey those.
pub fn escape_controls(json: &str) -> String {
    let mut safe = String::with_capacity(json.len());
    for character in json.chars() {
        if character.is_control() { safe += &format!("\\u{:04x}", u32::from(character)) } else { safe.push(character) }
    }
    safe
}

/// Colours `text` if `stream` is a terminal whose user wants colour.
pub fn paint(text: &str, color: Color, stream: &impl IsTerminal) -> String {
    let unwanted = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    if stream.is_terminal() && !unwanted { text.with(color).to_string() } else { text.into() }
}

/// Writes a line to stderr. Unlike `eprintln!`, it survives a terminal that has gone.
pub fn note(line: &str) {
    let _ = writeln!(io::stderr(), "{}", printable(line));
}

pub fn print_error(error: &anyhow::Error) {
    let lines: Vec<_> = format!("{error:#}").lines().map(printable).collect();
    let _ = writeln!(io::stderr(), "{} {}", paint("error:", Color::Red, &io::stderr()), lines.join("\n  "));
}

pub fn print_json(value: &impl serde::Serialize) -> io::Result<()> {
    for line in serde_json::to_string_pretty(value)?.lines() {
        writeln!(io::stdout(), "{}", escape_controls(line))?;
    }
    Ok(())
}

/// Lines up columns as kubectl does.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    columns(header, rows, "   ")
}

pub fn columns(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>, gap: &str) -> String {
    let mut lines = vec![header.iter().map(|&title| title.to_owned()).collect::<Vec<_>>()];
    lines.extend(rows.into_iter().map(|row| row.iter().map(|cell| printable(cell)).collect()));
    let width =
        |column| lines.iter().filter_map(|line| line.get(column)).map(|cell: &String| cell.chars().count()).max();
    let widths: Vec<_> = (0..header.len()).filter_map(width).collect();
    let align = |line: &Vec<String>| {
        let cells: String = line.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}{gap}")).collect();
        format!("{}\n", cells.trim_end())
    };
    lines.iter().map(align).collect()
}

/// A span in its two largest units: `45s`, `2m5s`, `3h`, `1d4h`.
pub fn span(span: Duration) -> String {
    let seconds = span.as_secs();
    if seconds == 0 {
        return "0s".into();
    }
    let parts = [(seconds / 86_400, 'd'), (seconds / 3600 % 24, 'h'), (seconds / 60 % 60, 'm'), (seconds % 60, 's')];
    let largest = parts.iter().skip_while(|(count, _)| *count == 0).take(2).filter(|(count, _)| *count > 0);
    largest.map(|(count, unit)| format!("{count}{unit}")).collect()
}

/// The time that a request took: `0.4ms`, `120ms`, `1.50s`.
pub fn latency(time: Duration) -> String {
    match time.as_secs_f64() * 1000.0 {
        ms if ms < 99.95 => format!("{ms:.1}ms"),
        ms if ms < 999.5 => format!("{ms:.0}ms"),
        ms if ms < 60_000.0 => format!("{:.2}s", ms / 1000.0),
        _ => span(time),
    }
}

/// Like [`latency`], for a time that is known only to the millisecond.
pub fn millis(count: i64) -> String {
    if count < 1000 { format!("{count}ms") } else { latency(Duration::from_millis(count.unsigned_abs())) }
}

pub fn size(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0).min(3) {
        0 => format!("{bytes} B"),
        power => {
            format!("{:.1} {}", bytes as f64 / 1024_f64.powi(power as i32), ["KiB", "MiB", "GiB"][power as usize - 1])
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_spelled_out() {
        assert_eq!(printable("/a\x1b[2J\r\n\u{9b}\u{202e}é"), r"/a\u{1b}[2J\r\n\u{9b}\u{202e}é");
    }

    #[test]
    fn columns_fit_their_widest_cell() {
        let rows = [vec!["café-au-lait".into(), "\x07".into()]];
        assert_eq!(table(&["NAME", "URL"], rows), "NAME           URL\ncafé-au-lait   \\u{7}\n");
    }

    #[test]
    fn quantities_are_short() {
        assert_eq!(
            [0, 45, 125, 10_805, 100_800].map(|seconds| span(Duration::from_secs(seconds))),
            ["0s", "45s", "2m5s", "3h", "1d4h"]
        );
        let latencies = [420, 120_000, 1_500_000, 61_000_000].map(|micros| latency(Duration::from_micros(micros)));
        assert_eq!(latencies, ["0.4ms", "120ms", "1.50s", "1m1s"]);
        assert_eq!([0, 1023, 1536, 5 << 40].map(size), ["0 B", "1023 B", "1.5 KiB", "5120.0 GiB"]);
    }
}
