use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use crate::config::testing::{MemorySource, assert_fails};
use crate::config::{ConfigError, Options, Responses};

fn valid(text: &str) -> Result<Options, ConfigError> {
    let options: Options = text.parse()?;
    options.validate().map(|()| options)
}

/// Parses accounts that each export every subject and have the given imports.
fn importing(imports: &[(&str, &str)]) -> Result<Options, ConfigError> {
    let accounts = imports.iter().map(|(name, imports)| {
        format!("{name} {{ exports: [{{stream: '>'}}, {{service: '>'}}], imports: [{imports}] }}\n")
    });
    valid(&format!("accounts {{ {} }}", accounts.collect::<String>()))
}

#[test]
fn prefix_and_to_become_the_local_pattern() {
    let imports = "{prefix: 'b.', stream: {account: B, subject: 'x.*'}}
                   {service: {account: B, subject: 'y.*.*'}, to: 'z.$2.$1'}";
    let options = importing(&[("A", imports), ("B", "")]).unwrap();
    let patterns: Vec<_> =
        options.accounts[0].imports.iter().map(|it| it.local_pattern()).collect();
    assert_eq!(patterns, ["b.x.*", "z.*.*"]);
}

#[test]
fn import_needs_an_export_that_allows_the_importer() {
    let with = |export: &str, subject: &str| {
        valid(&format!(
            "accounts {{ A {{ exports: [{export}] }}, C {{}}
               B {{ imports: [{{stream: {{account: A, subject: '{subject}'}}}}] }} }}"
        ))
    };
    let by_name = "{stream: 'a.*', account_token_position: 2}";
    for (export, subject) in
        [("{stream: 'a.>'}", "a.*.b"), ("{stream: a, accounts: [B]}", "a"), (by_name, "a.B")]
    {
        with(export, subject).unwrap();
    }
    for (export, subject) in [
        ("{stream: 'a.*'}", "a.>"),
        ("{service: a}", "a"),
        ("{stream: a, accounts: [C]}", "a"),
        ("{stream: '>'}, {stream: a, accounts: [C]}", "a"),
        (by_name, "a.C"),
        (by_name, "a.*"),
    ] {
        assert_fails(with(export, subject), "stream import not authorized");
    }
}

#[test]
fn import_cycles_are_refused() {
    for kind in ["stream", "service"] {
        let from = |account, subject, to| {
            format!("{{{kind}: {{account: {account}, subject: '{subject}'}}, to: '{to}'}}")
        };
        let chain = |last| {
            importing(&[
                ("A", &from("B", "b.*", "a.*")),
                ("B", &from("C", "c", "b.x")),
                ("C", &from("A", last, "c")),
            ])
        };
        assert_fails(chain("a.y"), "import forms a cycle");
        chain("other").unwrap();
        importing(&[("A", &from("A", "own", "own"))]).unwrap();
    }
}

#[test]
fn allow_responses_zero_keeps_the_default_and_negative_is_unlimited() {
    let responses = |block: &str| {
        let text =
            format!("authorization {{ default_permissions {{ allow_responses: {block} }} }}");
        valid(&text).unwrap().authorization.default_permissions.unwrap().responses
    };
    assert_eq!(responses("false"), None);
    assert_eq!(responses("{max: 0, expires: '0s'}"), Some(Responses::default()));
    assert_eq!(responses("{max: -1, ttl: '-1s'}"), Some(Responses { max: None, expires: None }));
    assert_eq!(responses("{ttl: '3s'}").unwrap().expires, Some(Duration::from_secs(3)));
}

#[test]
fn empty_allow_list_gets_a_warning() {
    let text = "authorization { users: [{user: u, permissions: {publish: {allow: []}}}] }";
    let warnings = Options::load("f", &MemorySource(&[("f", text)])).unwrap().warnings;
    assert!(format!("{}", warnings[0]).contains("restricts nothing"));
}

#[test]
fn invalid_access_settings_are_refused_with_a_reason() {
    const ISSUER: &str = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";
    let callout =
        format!("authorization {{ auth_callout {{ issuer: {ISSUER}, users: [u], account: X }} }}");
    for (text, reason) in [
        (
            "accounts { A { users: [{user: u}] } }, authorization { users: [{user: u}] }",
            "Duplicate user",
        ),
        ("accounts: [A, A]", "Duplicate Account Entry"),
        ("accounts { '$G' {} }", "Reserved Account"),
        ("accounts { A { exports: [{stream: a, accounts: [B]}] } }", "\"B\" account not defined"),
        ("accounts { A { exports: [{stream: a, response: stream}] } }", "only to a service"),
        (
            "accounts { A { exports: [{stream: a, account_token_position: 2}] } }",
            "must point at a *",
        ),
        ("authorization { users: [{password: p}] }", "requires a user"),
        ("authorization { users: [{nkey: UABC}] }", "Not a valid public nkey"),
        ("authorization { users: [{user: u, clients: [FAX]}] }", "unknown connection type"),
        ("authorization { users: [{user: u, permissions: {pub: 'a q'}}] }", "not a valid subject"),
        ("authorization { token: t, users: [{user: u}] }", "a token and a users array"),
        ("authorization { token: '$2a$11$short' }", "not a valid bcrypt hash"),
        ("authorization { users: [{user: u, pass: '$2a$11$short'}] }", "password of user \"u\""),
        ("authorization { auth_callout { users: [u] } }", "valid public account nkey"),
        (&callout, "auth_callout: error resolving account"),
        ("no_auth_user: nobody", "not present as user"),
        ("system_account: SYS", "account missing"),
        ("mappings { a: [{dest: b, weight: 60}, {dest: c, weight: 60%}] }", "total weight"),
        ("mappings { a: {dest: b} }", "missing weight"),
        ("mappings { 'a.*': 'b.$0' }", "out of range"),
        ("resolver: MEMORY", "require an operator"),
        ("resolver: 'URL http://localhost/jwt'", "expected MEMORY, URL(...)"),
        ("resolver { type: cache, dir: d, allow_delete: true }", "does not accept allow_delete"),
        ("resolver { type: full, dir: d, ttl: '1m' }", "does not accept ttl"),
        ("operator: eyJ.x.y, resolver: MEMORY", "error parsing operator JWT"),
        ("operator: eyJ.x.y, authorization { token: t }", "operators do not allow a user or token"),
    ] {
        assert_fails(valid(text), reason);
    }
}
