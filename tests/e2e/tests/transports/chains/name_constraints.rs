//! The table rows for name constraints.

use super::cert_spec::{ALTERNATIVE_NAMES, ORGANIZATION};
use super::table::Outcome::{Accepted, Rejected, RejectedByNatsd};
use super::table::{LEVELS, Outcome, Table};

/// Each leaf certificate also has this name, so that it is valid for the dialled host.
const HOST: &str = "IP:127.0.0.1";

const NOT_PERMITTED: Outcome = Rejected("is not permitted");
const EXCLUDED: Outcome = Rejected("is excluded");

/// A constraint, a name, and whether the constraint covers the name.
const PAIRS: &[(&str, &str, bool)] = &[
    ("DNS:a.test", "DNS:a.test", true),
    ("DNS:a.test", "DNS:x.y.A.test", true),
    ("DNS:a.test", "DNS:*.a.test", true),
    ("DNS:a.test", "DNS:xa.test", false),
    ("DNS:.a.test", "DNS:x.a.test", true),
    ("DNS:.a.test", "DNS:a.test", false),
    ("DNS:", "DNS:a.test", true),
    ("IP:10.0.0.0/255.0.0.0", "IP:10.1.2.3", true),
    ("IP:10.0.0.0/255.128.0.0", "IP:10.128.0.0", false),
    ("IP:fd00::/ff00::", "IP:fd12::1", true),
    ("IP:::/::", "IP:10.1.2.3", false),
    ("email:a.test", "email:ann@A.test", true),
    ("email:a.test", "email:ann@x.a.test", true),
    ("email:a.test", "email:ann@b.test", false),
    ("email:.a.test", "email:ann@a.test", false),
    ("email:ann@a.test", "email:ann@A.test", true),
    ("email:ann@a.test", "email:\"ann\"@a.test", true),
    ("email:ann@a.test", "email:Ann@a.test", false),
    ("URI:a.test", "URI:spiffe://a.test/app", true),
    ("URI:a.test", "URI:spiffe://x.a.test/app", true),
    ("URI:a.test", "URI:https://ann@A.test:8443?q", true),
    ("URI:a.test", "URI:spiffe://b.test/a.test", false),
    ("URI:a.test", "URI:spiffe://a.test@b.test", false),
    ("URI:.a.test", "URI:spiffe://a.test/app", false),
];

pub(super) fn add_all(table: &mut Table) {
    for (at, &(constraint, name, covers)) in PAIRS.iter().enumerate() {
        let add =
            |table: &mut Table, level: usize, permitted: &[&str], excluded: &[&str], outcome| {
                let place = LEVELS[level];
                let label =
                    format!("{name}, and the {place} permits {permitted:?}, not {excluded:?}");
                table.row(&label, outcome, |it| {
                    it.leaf.names(&[HOST, name]);
                    it.at(level).set_name_constraints(true, permitted, excluded);
                });
            };
        // The constraint alternates between the intermediate and the root.
        let permitted = [constraint, "IP:127.0.0.0/255.0.0.0"];
        add(table, 1 + at % 2, &permitted, &[], if covers { Accepted } else { NOT_PERMITTED });
        add(table, 2 - at % 2, &[], &[constraint], if covers { EXCLUDED } else { Accepted });
    }
    let unreadable = Rejected("cannot be matched");
    for (name, permitted, excluded, outcome) in [
        ("DNS:x.a.test", "DNS:a.test", "DNS:x.a.test", EXCLUDED),
        ("DNS:*.a.test", "DNS:a.test", "DNS:x.a.test", EXCLUDED),
        ("DNS:*.a.test", "DNS:x.a.test", "DNS:b.test", NOT_PERMITTED),
        ("DNS:b.test", "URI:a.test", "email:b.test", Accepted),
        ("DNS:x.a.test.", "URI:a.test", "DNS:a.test", unreadable),
        ("URI:urn:a.test", "URI:a.test", "URI:b.test", unreadable),
        ("URI:https://10.0.0.1/", "DNS:a.test", "URI:b.test", unreadable),
        ("email:nobody", "DNS:a.test", "email:b.test", unreadable),
        (
            "DNS:a.test",
            "DNS:a.test",
            "IP:10.0.0.0/255.0.255.0",
            Rejected("invalid name constraints"),
        ),
        ("DNS:a.test", "DNS:a.test", "RID:1.2.3", Rejected("not handled: 2.5.29.30")),
        ("DNS:a.test", "DNS:a.test", "O:Mill", Rejected("not handled: 2.5.29.30")),
    ] {
        table.row(&format!("{name} within {permitted} and outside {excluded}"), outcome, |it| {
            it.leaf.names(&[HOST, name]);
            it.intermediate.set_name_constraints(true, &[permitted], &[excluded]);
        });
    }
    for critical in [true, false] {
        let name = format!("the host is excluded, critical: {critical}");
        table.at_each_level(&name, [Accepted, EXCLUDED, EXCLUDED], |it| {
            it.set_name_constraints(critical, &[], &["DNS:localhost"]);
        });
    }
    table.row("an intermediate's own name is excluded", EXCLUDED, |it| {
        it.intermediate.names(&["DNS:a.test"]);
        it.root.set_name_constraints(true, &[], &["DNS:a.test"]);
    });
    table.row("an intermediate permits more than its root", NOT_PERMITTED, |it| {
        it.intermediate.set_name_constraints(true, &["DNS:localhost"], &[]);
        it.root.set_name_constraints(true, &["DNS:a.test"], &[]);
    });
    table.row("a thousand names under a thousand constraints", Accepted, |it| {
        let names: Vec<_> = (0..1000).map(|at| format!("DNS:{at}.a.test")).collect();
        it.leaf.names(&[&names[..], &[HOST.into()]].concat());
        it.root.set_name_constraints(true, &Vec::from_iter(names.iter().map(String::as_str)), &[]);
    });
    subjects(table);
}

/// RFC 5280 applies name constraints to the subject too, and Go does not.
fn subjects(table: &mut Table) {
    let outside = RejectedByNatsd("is not permitted");
    for (organization, outcome) in [("SHOP", Accepted), ("Mill", outside)] {
        table.row(&format!("O={organization} under O=Shop"), outcome, |it| {
            it.leaf.subject.insert(0, (ORGANIZATION, organization.into()));
            it.intermediate.set_name_constraints(false, &["O:Shop"], &[]);
        });
    }
    for (email, outcome) in [("ann@a.test", Accepted), ("ann@b.test", outside)] {
        let row = table.row(&format!("{email} in the subject, under a.test"), outcome, |it| {
            it.leaf.subject.push(("1.2.840.113549.1.9.1", email.into()));
            it.leaf.remove(ALTERNATIVE_NAMES);
            it.intermediate.set_name_constraints(true, &["email:a.test"], &[]);
        });
        row.as_server = Rejected("invalid peer certificate");
    }
}
