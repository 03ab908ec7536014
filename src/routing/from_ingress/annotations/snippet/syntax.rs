//! Splits a piece of nginx's configuration into directives, as nginx does.

use std::{iter::Peekable, str::Chars};

const MAX_BYTES: usize = 32 << 10;

#[derive(Clone, Debug, PartialEq)]
pub struct Directive {
    /// The name, and then the arguments.
    pub words: Vec<String>,
    /// What stands between the braces, if the directive has any.
    pub block: Option<Vec<Directive>>,
}

#[derive(PartialEq)]
enum Token {
    Word(String),
    Semicolon,
    Open,
    Close,
}

/// A block cannot hold another, since no directive that is served needs that.
pub fn parse(text: &str) -> Result<Vec<Directive>, String> {
    if text.len() > MAX_BYTES {
        return Err(format!("it is longer than {MAX_BYTES} bytes"));
    }
    directives(&mut text.chars().peekable(), false)
}

fn directives(text: &mut Peekable<Chars>, is_in_block: bool) -> Result<Vec<Directive>, String> {
    let (mut all, mut words) = (Vec::new(), Vec::new());
    loop {
        let block = match (token(text)?, words.first()) {
            (Some(Token::Word(word)), _) => {
                words.push(word);
                continue;
            }
            (Some(Token::Semicolon), Some(_)) => None,
            (Some(Token::Open), Some(name)) if is_in_block => return Err(format!("{name:.64?} is a block in a block")),
            (Some(Token::Open), Some(name)) => {
                Some(directives(text, true).map_err(|why| format!("the block {name:.64?} cannot be read: {why}"))?)
            }
            (Some(Token::Close), None) if is_in_block => return Ok(all),
            (None, None) if is_in_block => return Err("a { is never closed".into()),
            (None, None) => return Ok(all),
            (_, Some(name)) => return Err(format!("{name:.64?} does not end with a semicolon")),
            (_, None) => return Err("it has a stray semicolon or brace".into()),
        };
        all.push(Directive { words: std::mem::take(&mut words), block });
    }
}

fn token(text: &mut Peekable<Chars>) -> Result<Option<Token>, String> {
    loop {
        return Ok(Some(match text.next() {
            None => return Ok(None),
            Some(space) if space.is_ascii_whitespace() => continue,
            Some('#') => {
                text.find(|&c| c == '\n');
                continue;
            }
            Some(';') => Token::Semicolon,
            Some('{') => Token::Open,
            Some('}') => Token::Close,
            Some(quote @ ('"' | '\'')) => Token::Word(quoted(text, quote)?),
            Some(first) => Token::Word(bare(text, first)),
        }));
    }
}

fn quoted(text: &mut Peekable<Chars>, quote: char) -> Result<String, String> {
    let mut word = String::new();
    loop {
        match text.next() {
            None => return Err(format!("a {quote} is never closed")),
            Some(c) if c == quote => break,
            Some(c) => push(&mut word, c, text),
        }
    }
    match text.peek() {
        Some(&next) if !ends_a_word(next) && next != ')' => Err(format!("{next:?} follows a closing {quote}")),
        _ => Ok(word),
    }
}

fn bare(text: &mut Peekable<Chars>, first: char) -> String {
    let mut word = String::new();
    push(&mut word, first, text);
    // The brace of `${name}` opens no block.
    while let Some(c) = text.next_if(|&c| !ends_a_word(c) || (c == '{' && word.ends_with('$'))) {
        push(&mut word, c, text);
    }
    word
}

fn ends_a_word(c: char) -> bool {
    c.is_ascii_whitespace() || matches!(c, ';' | '{')
}

/// A backslash takes the next character with it. It stays unless the two are a known escape, so `\.` is still `\.`.
fn push(word: &mut String, c: char, text: &mut Peekable<Chars>) {
    match text.next_if(|_| c == '\\') {
        None => word.push(c),
        Some(escaped @ ('"' | '\'' | '\\')) => word.push(escaped),
        Some('t') => word.push('\t'),
        Some('r') => word.push('\r'),
        Some('n') => word.push('\n'),
        Some(other) => word.extend([c, other]),
    }
}
