//! Measures how specific a path or an expression is, so that the two can be compared.
//!
//! The *depth* is the length of the literal text that every matching path starts with. Slashes do not count, so
//! `/admin`, `/admin/` and `/admin/.*` are equally deep.

use regex_syntax::hir::{Class, Dot, Hir, HirKind};

pub fn of_text(text: &[u8]) -> usize {
    text.iter().filter(|&&byte| byte != b'/').count()
}

pub fn of_expression(expression: &Hir) -> usize {
    literal_start(expression).depth
}

struct LiteralStart {
    depth: usize,
    /// Whether the expression has nothing but literal text, so that the text after it counts too.
    is_whole: bool,
}

fn literal_start(expression: &Hir) -> LiteralStart {
    let whole = |depth: usize| LiteralStart { depth, is_whole: true };
    match expression.kind() {
        HirKind::Empty | HirKind::Look(_) => whole(0),
        HirKind::Literal(literal) => whole(of_text(&literal.0)),
        HirKind::Class(class) if is_one_letter(class) => whole(1),
        HirKind::Class(_) | HirKind::Repetition(_) => LiteralStart { depth: 0, is_whole: false },
        HirKind::Capture(group) => literal_start(&group.sub),
        HirKind::Alternation(branches) => {
            let starts: Vec<LiteralStart> = branches.iter().map(literal_start).collect();
            let depth = starts.iter().map(|start| start.depth).min().unwrap_or_default();
            LiteralStart { depth, is_whole: starts.iter().all(|start| start.is_whole) }
        }
        HirKind::Concat(parts) => {
            let mut depth = 0;
            for (index, part) in parts.iter().enumerate() {
                let start = if starts_with_plain_dot(&parts[index..]) { whole(1) } else { literal_start(part) };
                depth += start.depth;
                if !start.is_whole {
                    return LiteralStart { depth, is_whole: false };
                }
            }
            whole(depth)
        }
    }
}

/// `(?i)` turns each letter into a class of its two cases.
fn is_one_letter(class: &Class) -> bool {
    let Class::Bytes(bytes) = class else { return false };
    let [upper, lower] = bytes.ranges() else { return false };
    upper.len() == 1 && lower.len() == 1 && upper.start().eq_ignore_ascii_case(&lower.start())
}

/// People seldom escape the dot of `/.well-known` or `/robots.txt`. The dot of `/api/v./` is a wildcard.
fn starts_with_plain_dot(parts: &[Hir]) -> bool {
    let [dot, next, ..] = parts else { return false };
    let is_before_a_letter = match next.kind() {
        HirKind::Literal(literal) => literal.0.first().is_some_and(u8::is_ascii_alphabetic),
        HirKind::Class(class) => is_one_letter(class),
        _ => false,
    };
    is_before_a_letter && *dot == Hir::dot(Dot::AnyByteExceptLF)
}
