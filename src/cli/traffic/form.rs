//! The fields of a multipart form, noted as the body passes. A file is measured whole, however little of it is
//! captured.

use http::{HeaderMap, header::CONTENT_TYPE};
use memchr::memmem::{self, Finder};

const MAX_FIELDS: usize = 200;
/// Of each field, with its headers.
const MAX_KEPT_BYTES: usize = 4 << 10;
/// As the standard has it.
const MAX_BOUNDARY_BYTES: usize = 70;
const END_OF_HEADERS: &[u8] = b"\r\n\r\n";

#[derive(Clone, Debug)]
pub struct Form {
    delimiter: Finder<'static>,
    /// The end of what has passed, which may be the start of a delimiter.
    undecided: Vec<u8>,
    /// The first is what comes before any delimiter.
    sections: Vec<Section>,
}

#[derive(Clone, Debug, Default)]
struct Section {
    start: Vec<u8>,
    size: u64,
}

#[derive(Debug, PartialEq)]
pub struct Field {
    pub name: String,
    pub file_name: Option<String>,
    /// The start of the value.
    pub text: String,
    pub size: u64,
    /// Whether `text` is all of the value.
    pub is_whole: bool,
    /// False if the body ended, or has so far come, only to within this field.
    pub has_ended: bool,
}

impl Form {
    /// None unless the headers announce such a form.
    pub fn new(headers: &HeaderMap) -> Option<Self> {
        let kind = headers.get(CONTENT_TYPE)?.to_str().ok()?;
        kind.get(..19).filter(|start| start.eq_ignore_ascii_case("multipart/form-data"))?;
        let boundary = parameter(kind, "boundary").filter(|it| (1..=MAX_BOUNDARY_BYTES).contains(&it.len()))?;
        let delimiter = Finder::new(format!("\r\n--{boundary}").as_bytes()).into_owned();
        // The first delimiter has no line break before it.
        Some(Self { delimiter, undecided: b"\r\n".into(), sections: vec![Section::default()] })
    }

    pub fn append(&mut self, data: &[u8]) {
        let (mut bytes, length) = (std::mem::take(&mut self.undecided), self.delimiter.needle().len());
        bytes.extend_from_slice(data);
        let mut rest = &bytes[..];
        while let Some(at) = self.delimiter.find(rest).filter(|_| !self.is_full()) {
            self.extend_section(&rest[..at]);
            self.sections.push(Section::default());
            rest = &rest[at + length..];
        }
        let (decided, undecided) = rest.split_at(rest.len().saturating_sub(length - 1));
        self.extend_section(decided);
        self.undecided = undecided.into();
    }

    /// Whether there may be more fields than are listed.
    pub fn is_full(&self) -> bool {
        self.sections.len() > MAX_FIELDS + 1
    }

    pub fn fields(&self) -> Vec<Field> {
        let mut ended = self.clone();
        ended.extend_section(&self.undecided);
        let last = ended.sections.len() - 1;
        let numbered = ended.sections.iter().enumerate().skip(1).take(MAX_FIELDS);
        numbered.filter_map(|(index, section)| section.field(index < last)).collect()
    }

    pub fn weight(&self) -> usize {
        self.sections.iter().map(|section| section.start.capacity()).sum()
    }

    fn extend_section(&mut self, bytes: &[u8]) {
        if let Some(section) = self.sections.last_mut() {
            section.start.extend_from_slice(&bytes[..bytes.len().min(MAX_KEPT_BYTES - section.start.len())]);
            section.size += bytes.len() as u64;
        }
    }
}

impl Section {
    fn field(&self, has_ended: bool) -> Option<Field> {
        let (head, value) = self.start.split_at(memmem::find(&self.start, END_OF_HEADERS)? + END_OF_HEADERS.len());
        let (size, head) = (self.size - head.len() as u64, String::from_utf8_lossy(head));
        let disposition = head.lines().find(|line| line.to_ascii_lowercase().starts_with("content-disposition:"))?;
        Some(Field {
            name: parameter(disposition, "name").unwrap_or_default().into(),
            file_name: parameter(disposition, "filename").map(String::from),
            text: String::from_utf8_lossy(value).into(),
            size,
            is_whole: size == value.len() as u64,
            has_ended,
        })
    }
}

/// Of a header such as `text/html; charset="utf-8"`.
pub fn parameter<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let mut is_quoted = false;
    let pairs = header.split(|character: char| {
        is_quoted ^= character == '"';
        character == ';' && !is_quoted
    });
    let (_, value) =
        pairs.filter_map(|pair| pair.split_once('=')).find(|(key, _)| key.trim().eq_ignore_ascii_case(name))?;
    Some(value.trim().trim_matches('"'))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(body: &str, piece: usize) -> Form {
        let kind = r#"Multipart/Form-Data; charset=utf-8; boundary="b 1""#;
        let mut form = Form::new(&HeaderMap::from_iter([(CONTENT_TYPE, kind.parse().unwrap())])).unwrap();
        body.as_bytes().chunks(piece).for_each(|data| form.append(data));
        form
    }

    fn part(parameters: &str, value: &str) -> String {
        format!("--b 1\r\nContent-Disposition: form-data; {parameters}\r\n\r\n{value}\r\n")
    }

    #[test]
    fn the_fields_are_the_same_however_the_body_is_divided() {
        let file = "\r\n--b".repeat(2000);
        let body = part(r#"filename="a;b.txt"; name="cv""#, &file) + &part("name=note", "") + "--b 1--\r\n";
        for piece in [1, 2, 7, 4096, 1 << 20] {
            let fields = read(&body, piece).fields();
            let said: Vec<_> = fields
                .iter()
                .map(|it| (&*it.name, it.file_name.as_deref(), it.size, it.is_whole, it.has_ended))
                .collect();
            assert_eq!(said, [("cv", Some("a;b.txt"), 10_000, false, true), ("note", None, 0, true, true)], "{piece}");
        }
    }

    #[test]
    fn a_form_that_is_cut_or_endless_says_so() {
        let cut = read(part("name=a", "half").trim_end(), 3).fields();
        assert_eq!((&*cut[0].text, cut[0].has_ended), ("half", false));
        let endless = read(&part("name=a", "1").repeat(5000), 999);
        assert_eq!((endless.fields().len(), endless.is_full()), (MAX_FIELDS, true));
    }
}
