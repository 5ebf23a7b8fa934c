use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use super::{parse_file, parse_text};
use crate::config::ConfigError;
use crate::config::testing::{MemorySource, assert_fails};
use crate::config::value::{Value, ValueKind};

/// Formats a value tree on one line, without positions.
fn show(value: &Value) -> String {
    match &value.kind {
        ValueKind::String(text) => format!("<{text}>"),
        ValueKind::Bool(flag) => flag.to_string(),
        ValueKind::Integer(number) => number.to_string(),
        ValueKind::Float(number) => format!("{number:?}"),
        ValueKind::Timestamp(_) => "timestamp".into(),
        ValueKind::Array(items) => {
            format!("[{}]", items.iter().map(show).collect::<Vec<_>>().join(" "))
        }
        ValueKind::Block(entries) => {
            let shown = entries.iter().map(|entry| format!("{}={}", entry.key, show(&entry.value)));
            format!("{{{}}}", shown.collect::<Vec<_>>().join(" "))
        }
    }
}

fn text(text: &str) -> Result<String, ConfigError> {
    parse_text(text).map(|value| show(&value))
}

/// Parses the first of `files`.
fn files<T: AsRef<[u8]>>(files: &[(&str, T)]) -> Result<String, ConfigError> {
    parse_file(files[0].0, &MemorySource(files)).map(|value| show(&value))
}

#[track_caller]
fn assert_values(cases: &[(&str, &str)]) {
    for (written, read) in cases {
        assert_eq!(text(&format!("k: {written}")), Ok(format!("{{k={read}}}")), "{written}");
    }
}

#[test]
fn all_entry_separators_are_equivalent() {
    for written in [
        "a: 1\nb { c: 2 }",
        "a=1;b={c=2};",
        "a 1, b\n{\n c\n 2,\n}\n",
        "# one\na : 1 // two\n\nb:\n{ // three\n c:\n 2 # four\n}",
        "{\n \"a\": 1,\n \"b\": {\"c\":2}\n}\n",
        "{'a':1}\n{b {c 2}}",
        "a: 1 }\nb { c: 2 }\n}\n",
    ] {
        assert_eq!(text(written).unwrap(), "{a=1 b={c=2}}", "{written}");
    }
}

#[test]
fn repeated_key_keeps_its_last_value_and_position() {
    assert_eq!(text("a {x: 1}, b: 2, a {y: 3}").unwrap(), "{b=2 a={y=3}}");
}

#[test]
fn bare_strings_may_be_urls_paths_addresses_and_subjects() {
    for bare in [
        "nats://u:p@h:4222",
        "/var/a#b",
        "127.0.0.1:-1",
        "10.0.0.1",
        "foo.*.>",
        "300ms",
        "4kx",
        "3xyz",
        "é",
    ] {
        assert_values(&[(bare, &format!("<{bare}>"))]);
    }
}

#[test]
fn only_double_quoted_and_bare_strings_have_escapes() {
    assert_values(&[
        (r#""a\t\"\\\x41\xc3\xa9 # ;""#, "<a\t\"\\Aé # ;>"),
        (r"'a\t'", r"<a\t>"),
        (r"\x24a\n", "<$a\n>"),
        ("\"two\nlines\"", "<two\nlines>"),
        ("''", "<>"),
    ]);
}

#[test]
fn escapes_of_json_encoders_are_read_in_strings_and_keys() {
    assert_values(&[(r#""Zo\u00eb\u003E\/\ud83d\ude00\u0041""#, "<Zoë>/😀A>")]);
    let keys = r#"{"a.\u003e": 1, "b\/c": 2, "d\\u0041\e": 3, '\u0041': 4}"#;
    assert_eq!(text(keys).unwrap(), r"{a.>=1 b/c=2 d\\u0041\e=3 \u0041=4}");
    assert_eq!(text(r#""CORP\uface": 1, "a\/b": 2"#).unwrap(), r"{CORP\uface=1 a\/b=2}");
    for bad in [r"\ud83d", r"\ude00", r"\ud83d\u0041", r"\u12", r"\u+123", r"\uééé", r"\users"] {
        assert!(text(&format!("k: \"{bad}\"")).is_err(), "{bad}");
    }
}

#[test]
fn block_string_ends_at_a_parenthesis_alone_on_its_line() {
    assert_values(&[("(\n a (b)\n) c\n)\n", "<\n a (b)\n) c\n>"), ("(x\n)", "<x\n>")]);
}

#[test]
fn numbers_take_decimal_and_binary_units() {
    assert_values(&[
        ("2k", "2000"),
        ("2KB", "2048"),
        ("-1Ki", "-1024"),
        ("64MiB", "67108864"),
        ("1Gb", "1073741824"),
        ("1t", "1000000000000"),
        ("1eb", "1152921504606846976"),
        ("-9223372036854775808", "-9223372036854775808"),
        ("-2.5", "-2.5"),
        ("0.5#c", "0.5"),
        ("2016-05-04T18:53:41Z", "timestamp"),
    ]);
}

#[test]
fn booleans_have_six_spellings_unless_quoted() {
    assert_values(&[(
        "[true, YES, On, false, no, OFF, 'on']",
        "[true true true false false false <on>]",
    )]);
}

#[test]
fn arrays_nest_and_split_on_commas_or_lines() {
    assert_values(&[
        ("[]", "[]"),
        ("[1,2]", "[1 2]"),
        ("[\n a # c\n [b],\n {c: 1},\n]", "[<a> [<b>] {c=1}]"),
    ]);
}

#[test]
fn bad_syntax_is_a_parse_error_at_its_position() {
    for (written, place) in [
        ("a: 1\nb: 2 3", "2:6"),
        ("é: \"x", "1:4"),
        ("'a: 1", "1:1"),
        ("a {\n b: 1\n", "1:3"),
        ("a: [1,\n", "1:4"),
        ("a: [1,,2]", "1:7"),
        ("a {b: 1]", "1:8"),
        ("a {b: }", "1:4"),
        ("a:\nb: 1", "1:1"),
        ("a", "1:1"),
        (": 1", "1:1"),
        ("}\na: 1", "1:1"),
        ("{a: 1", "1:6"),
        (r#"a: "x\q""#, "1:6"),
        (r#"a: "\x4""#, "1:5"),
        (r#"a: "\xff""#, "1:5"),
        ("a: (\nx)", "1:4"),
        ("a: .5", "1:4"),
        ("a: 1.", "1:4"),
        ("a: 1.5s", "1:4"),
        ("a: -x", "1:4"),
        ("a: 12-3", "1:4"),
        ("a: 9223372036854775808", "1:4"),
        ("a: 8eb", "1:4"),
        ("a: b\0", "1:4"),
        ("include \n", "1:9"),
    ] {
        let error = text(written).expect_err(written).to_string();
        assert!(error.starts_with(&format!("<config>:{place}: Parse error")), "{written}: {error}");
    }
}

#[test]
fn variable_is_the_innermost_earlier_entry() {
    assert_eq!(
        text("v: 1, a { v: 2, x: [$v] }, b { x: $v }, c: $b").unwrap(),
        "{v=1 a={v=2 x=[2]} b={x=1} c={x=1}}"
    );
    for undefined in ["a { v: 1 }, b: $v", "b: $v, v: 1", "V: 1, b: $v", "v: $v", "v { a: $v }"] {
        assert_fails(text(undefined), "variable \"v\" can not be found");
    }
}

#[test]
fn quoted_text_and_bcrypt_hashes_are_not_variables() {
    assert_values(&[("\"$v\"", "<$v>"), ("$2a$11$ab/c.d", "<$2a$11$ab/c.d>")]);
}

#[test]
fn environment_variable_is_parsed_as_a_value_and_file_variables_take_precedence() {
    let read = files(&[
        ("f", "C: 1, a: $A, c: $C, e: $E"),
        ("$A", "[$B, 'x y']"),
        ("$B", " 2KB\r\n"),
        ("$C", "2"),
        ("$E", ""),
    ]);
    assert_eq!(read.unwrap(), "{C=1 a=[2048 <x y>] c=1 e=<>}");
}

#[test]
fn errors_in_environment_variables_are_reported_at_the_reference() {
    assert_fails(files(&[("f", "\na: $A"), ("$A", "x,y=1")]), "f:2:4: $A: Parse error");
    assert_fails(
        files(&[("f", "\na: $A"), ("$A", "$B"), ("$B", "$A")]),
        "f:2:4: $A.$B: the variable refers to itself",
    );
}

#[test]
fn includes_are_relative_to_the_including_file() {
    let read = files(&[
        ("/etc/main", "include ./sub/one\na { INCLUDE 'two' }\nb: $x"),
        ("/etc/sub/one", "x: 1; include \"../two\""),
        ("/etc/two", "y: 2"),
    ]);
    assert_eq!(read.unwrap(), "{x=1 y=2 a={y=2} b=1}");
}

#[test]
fn errors_in_includes_name_the_file_that_contains_them() {
    assert_fails(files(&[("a", "v: 1\ninclude b"), ("b", "x: $v")]), "b:1:4: variable");
    assert_fails(files(&[("a", "\ninclude b")]), "a:2:9: cannot include b: no such file");
    assert_fails(
        files(&[("./a", "include d/b"), ("d/b", "include ../a")]),
        "d/b:1:9: cannot include a: it includes itself",
    );
    assert_fails(text("include b"), "only a configuration in a file");
}

#[test]
fn chains_of_files_and_of_variables_are_bounded() {
    for (prefix, link, reason) in
        [("", "include ", "16 files deep"), ("$", "$", "variables nest more than 16")]
    {
        let chain: Vec<_> =
            (0..20).map(|n| (format!("{prefix}n{n}"), format!("{link}n{}", n + 1))).collect();
        let first = format!("a {{ {} }}", if prefix.is_empty() { "include n0" } else { "b: $n0" });
        let mut all = alloc::vec![("main", &first)];
        all.extend(chain.iter().map(|(name, content)| (name.as_str(), content)));
        assert_fails(files(&all), reason);
    }
}

#[test]
fn nesting_is_bounded_also_through_variables() {
    let nested = |depth| format!("a: {}{}", "[".repeat(depth), "]".repeat(depth));
    assert!(text(&nested(64)).is_ok());
    assert_fails(text(&nested(65)), "nest more than 64");
    assert_fails(
        text(&format!("a: 1\n{}", "a: [$a]\n".repeat(65))),
        ":66:5: blocks and arrays nest",
    );
}

#[test]
fn exponential_variable_expansion_is_bounded() {
    let written = format!("a: {}\n{}", "x".repeat(1 << 16), "a: [$a, $a]\n".repeat(40));
    assert_fails(parse_text(&written).map(drop), "expands to more than 128 MiB");
}

#[test]
fn encoding_and_line_endings_do_not_change_the_result() {
    let plain = "# é\na: \"é😀\"\nb: (\nx\n)\nc: 1\n";
    let expected = text(plain).unwrap();
    let untidy = "\u{a0}a:\u{a0}\"é😀\"\u{200b}\t\nb: (\nx\n) \n\u{feff}c: 1\u{a0}\n";
    for variant in [
        plain.into(),
        plain.replace('\n', "\r\n"),
        format!("\u{feff}{plain}"),
        format!("\u{feff}{untidy}"),
    ] {
        let utf16 = |order: fn(u16) -> [u8; 2]| variant.encode_utf16().flat_map(order).collect();
        for bytes in [variant.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
        {
            assert_eq!(files(&[("f", &bytes)]).unwrap(), expected, "{bytes:x?}");
        }
    }
}

#[test]
fn undecodable_bytes_pass_only_in_comments() {
    assert_eq!(files(&[("f", b"# caf\xe9\na: 1")]).unwrap(), "{a=1}");
    assert_fails(files(&[("f", b"a: caf\xe9")]), "f:1:4: Parse error: this is not UTF-8");
    assert_fails(files(&[("f", b"a\0:\x001\x002")]), "this is not UTF-8");
}

#[test]
fn random_text_parses_or_fails_at_a_position_within_it() {
    let pieces: Vec<_> =
        "a|é|:| |\n|{|}|[|]|(|\n)|\"|'|\\|\\x|$a|1|-|.|k|,|;|#|/|include |\u{a0}|a: "
            .split('|')
            .collect();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let written: String =
            (0..rng.usize(..14)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        if let Err(error) = written.parse::<crate::config::Options>() {
            let line = written.split('\n').nth(error.line().unwrap() as usize - 1).unwrap();
            assert!(error.column().unwrap() as usize <= line.chars().count() + 1, "{written:?}");
        }
    }
}
