//! The table rows: certificate chains, and the expected outcome of each.

use super::cert_spec::{
    ALTERNATIVE_NAMES, BASIC_CONSTRAINTS, COMMON_NAME, CertSpec, KEY_USAGE, UNIQUE_ID,
};
use super::der::{NULL, bits, integer, oid, sequence, tagged};
use super::key::{Hash, Key, Kind};
use super::table::Outcome::{Accepted, Rejected, RejectedByNatsd};
use super::table::{Chain, Outcome, Table};

const UNKNOWN: Outcome = Rejected("unknown authority");
const EXPIRED: Outcome = Rejected("has expired");
const NO_AUTHORITY: Outcome = Rejected("is no authority");
const NO_HOST: Outcome = Rejected("lists no host");

pub(super) fn add_all(table: &mut Table) {
    fields(table);
    authority(table);
    extensions(table);
    algorithms(table);
    listed_directly(table);
    paths(table);
    policies(table);
    hosts(table);
}

fn fields(table: &mut Table) {
    table.row("the usual chain", Accepted, |_| {});
    table.at_each_level("expired", [EXPIRED; 3], CertSpec::expire);
    table.at_each_level("valid from 2049", [Rejected("not yet valid"); 3], |it| {
        it.validity[0] = "490101000000";
    });
    table.at_each_level("valid from 1950 to the end of 9999", [Accepted; 3], |it| {
        it.validity = ["500101000000", "99991231235959"];
    });
    table.at_each_level("a 13th month", [Rejected("invalid validity"); 3], |it| {
        it.validity[0] = "991301000000";
    })[2]
        .set_outcome(UNKNOWN);
    table.at_each_level("times without seconds, or with an offset", [Accepted; 3], |it| {
        it.validity = ["9901010000", "20990101000000-0130"];
    });
    table.at_each_level("expired, by a time with an offset", [EXPIRED; 3], |it| {
        it.validity[1] = "0101010000+0100";
    });
    table.at_each_level("a name with a value that is no text", [Accepted; 3], |it| {
        it.subject.push((UNIQUE_ID, "id".into()));
    });
    for size in [16_000, 21_000, 55_000] {
        table.row(&format!("a leaf of {size} bytes"), Accepted, |it| {
            it.leaf.set("1.2.3.4", false, tagged(4, vec![0; size]));
        });
    }
    table.custom("a field after the signature", RejectedByNatsd("not X.509"), |chain| {
        let [leaf, intermediate, root] = chain.signed();
        // Skip the SEQUENCE header: the tag and a three-byte length field.
        (vec![sequence([leaf[4..].into(), NULL.into()]), intermediate], vec![root])
    });
    table.at_each_level("serial number zero", [Accepted; 3], |it| it.serial = vec![0]);
    table.at_each_level("a serial number of 32 bytes", [Accepted; 3], |it| it.serial = vec![7; 32]);
    table.at_each_level("a negative serial number", [Rejected("negative serial"); 3], |it| {
        it.serial = vec![0x80];
    })[2]
        .set_outcome(UNKNOWN);
    let outcomes = [Accepted, NO_AUTHORITY, Accepted];
    table.at_each_level("version 1", outcomes, CertSpec::make_version_1)[0].as_server = NO_HOST;
    table.row("an empty subject", Accepted, |it| it.leaf.subject.clear());
    table.row("a line break in a name", Rejected(r#"CN=a\\0a[ERR] b" has expired"#), |it| {
        it.leaf.subject = vec![(COMMON_NAME, "a\n[ERR] b".into())];
        it.leaf.expire();
    });
}

fn authority(table: &mut Table) {
    let outcomes = [Accepted, NO_AUTHORITY, NO_AUTHORITY];
    table.at_each_level("CA:FALSE", outcomes, CertSpec::deny_authority);
    table.at_each_level("no basic constraints", outcomes, |it| it.remove(BASIC_CONSTRAINTS));
    let outcomes = [Accepted, Accepted, Rejected("path length")];
    table.at_each_level("CA:TRUE, path length 0", outcomes, |it| it.make_authority(Some(0)));
    table.at_each_level("path length 1", [Accepted; 3], |it| it.make_authority(Some(1)));
    table.at_each_level("path length 1000", [Accepted; 3], |it| it.make_authority(Some(1000)));
    table.custom("an intermediate below one of path length 0", Rejected("path length"), |chain| {
        let lower = chain.another_authority("lower");
        chain.intermediate.make_authority(Some(0));
        let [_, intermediate, root] = chain.signed();
        (
            vec![chain.leaf.signed_by(&lower), lower.signed_by(&chain.intermediate), intermediate],
            vec![root],
        )
    });

    let usage = |first: u8| move |it: &mut CertSpec| it.set(KEY_USAGE, true, bits(&[first]));
    let no_cert_sign = Rejected("without keyCertSign");
    table.at_each_level(
        "only digitalSignature",
        [Accepted, no_cert_sign, no_cert_sign],
        usage(0x80),
    );
    table.at_each_level("only cRLSign", [Accepted, no_cert_sign, no_cert_sign], usage(0x02));
    table.at_each_level("only keyCertSign", [Accepted; 3], usage(0x04));
    let no_cert_sign = RejectedByNatsd("without keyCertSign");
    table.at_each_level("an empty key usage", [Accepted, no_cert_sign, no_cert_sign], usage(0));

    const SERVER: &str = "1.3.6.1.5.5.7.3.1";
    const CLIENT: &str = "1.3.6.1.5.5.7.3.2";
    let (no_client, no_server) = (Rejected("without clientAuth"), Rejected("without serverAuth"));
    for (purposes, as_client, as_server) in [
        (&[SERVER, CLIENT][..], Accepted, Accepted),
        (&["2.5.29.37.0"], Accepted, Accepted),
        (&[], Accepted, Accepted),
        (&[SERVER], no_client, Accepted),
        (&[CLIENT], Accepted, no_server),
        (&["1.3.6.1.5.5.7.3.3"], no_client, no_server),
    ] {
        let rows = table.at_each_level(&format!("purposes {purposes:?}"), [as_client; 3], |it| {
            it.set("2.5.29.37", true, sequence(purposes.iter().copied().map(oid)));
        });
        rows.iter_mut().for_each(|row| row.as_server = as_server);
    }
}

fn extensions(table: &mut Table) {
    const LONG: &str = "1.3.6.1.4.1.311.21.8.16777215.16777215.16777215.16777215.16777215.\
                        16777215.16777215.16777215.16777215";
    table.at_each_level("an unknown extension", [Accepted; 3], |it| {
        it.set(LONG, false, NULL.into())
    });
    table.at_each_level(
        "an unknown critical extension",
        [Rejected("not handled: 1.2.3.4"); 3],
        |it| {
            it.set("1.2.3.4", true, NULL.into());
        },
    );
    table.at_each_level("critical distribution points", [Accepted; 3], |it| {
        let point = sequence([tagged(0xa0, tagged(0xa0, tagged(0x86, "http://crl.test/")))]);
        it.set("2.5.29.31", true, sequence([point]));
    });
    table.at_each_level("an extension twice", [Rejected("an extension twice"); 3], |it| {
        it.extensions.push(it.extensions[0].clone());
    })[2]
        .set_outcome(UNKNOWN);
    table.row(
        "alternative names that are no list",
        Rejected("invalid subject alternative"),
        |it| {
            it.leaf.set(ALTERNATIVE_NAMES, false, NULL.into());
        },
    );
    table.row("key identifiers that differ", Accepted, |it| {
        it.leaf.set("2.5.29.35", false, sequence([tagged(0x80, "one")]));
        it.intermediate.set("2.5.29.14", false, tagged(4, "another"));
    });
}

fn algorithms(table: &mut Table) {
    let weak = Rejected("signed with SHA-1");
    // A root's own signature is never checked.
    table.at_each_level("SHA-1", [weak, weak, Accepted], |it| it.hash = Hash::Sha1);
    for kind in [Kind::P256, Kind::P384, Kind::P521, Kind::Ed25519, Kind::Rsa] {
        let key = Key::new(kind);
        table.row(&format!("{kind:?} in the leaf"), Accepted, |it| it.leaf.key = key.clone());
        table.row(&format!("{kind:?} in the intermediate"), Accepted, |it| {
            it.intermediate.key = key.clone()
        });
        let hashes = match kind {
            Kind::Ed25519 => &[Hash::Sha512][..],
            Kind::Rsa => &[Hash::Sha256, Hash::Sha384, Hash::Sha512, Hash::Pss],
            Kind::P256 | Kind::P384 | Kind::P521 => &[Hash::Sha256, Hash::Sha384, Hash::Sha512],
        };
        for &hash in hashes {
            table.row(&format!("a root that signs with {kind:?} and {hash:?}"), Accepted, |it| {
                (it.root.key, it.intermediate.hash) = (key.clone(), hash);
            });
        }
        table.custom(&format!("a changed certificate under {kind:?}"), UNKNOWN, |chain| {
            (chain.root.key, chain.leaf.hash) = (key.clone(), Hash::Sha512);
            let mut leaf = chain.leaf.signed_by(&chain.root);
            let at = leaf.windows(4).position(|it| it == b"leaf").unwrap();
            leaf[at] = b'd';
            (vec![leaf], vec![chain.root.self_signed()])
        });
    }
    for kind in [Kind::P256, Kind::P521] {
        let outcome = Rejected("signature of the handshake");
        let name = format!("someone else's certificate for {kind:?}");
        table.row(&name, outcome, |it| it.leaf.key = Key::new(kind)).key = Key::new(kind);
    }
}

fn listed_directly(table: &mut Table) {
    type Change = fn(&mut CertSpec);
    let changes: [(_, Change, _, _); 5] = [
        ("as it is", |_| {}, Accepted, Accepted),
        ("with CA:TRUE", |it| it.make_authority(None), Accepted, Accepted),
        ("with CA:FALSE", CertSpec::deny_authority, Accepted, Accepted),
        ("of version 1", CertSpec::make_version_1, Accepted, NO_HOST),
        ("expired", CertSpec::expire, EXPIRED, EXPIRED),
    ];
    for (name, change, as_client, as_server) in changes {
        let row = table.custom(&format!("self-signed and listed, {name}"), as_client, |chain| {
            change(&mut chain.leaf);
            let own = chain.leaf.self_signed();
            (vec![own.clone()], vec![own])
        });
        row.as_server = as_server;
    }
    table.custom("self-signed and not listed", UNKNOWN, |it| (vec![it.leaf.self_signed()], vec![]));
    table.custom("the leaf is listed, and its issuer is not", Accepted, |chain| {
        let [leaf, ..] = chain.signed();
        (vec![leaf.clone()], vec![leaf])
    });
    table.custom("the intermediate is listed, and the root is not", Accepted, |chain| {
        let [leaf, intermediate, _] = chain.signed();
        (vec![leaf], vec![intermediate])
    });
    for (name, sends_issuer) in [("signed by a listed leaf", false), ("and that is sent", true)] {
        table.custom(name, NO_AUTHORITY, |chain| {
            chain.root.deny_authority();
            let listed = chain.root.self_signed();
            let issuer = sends_issuer.then(|| listed.clone());
            ([chain.leaf.signed_by(&chain.root)].into_iter().chain(issuer).collect(), vec![listed])
        });
    }
}

fn paths(table: &mut Table) {
    for (name, outcome, order) in [
        ("the intermediate is missing", UNKNOWN, &[0][..]),
        ("the root is sent too", Accepted, &[0, 1, 2]),
        ("out of order", Accepted, &[0, 2, 1]),
        ("with repeats", Accepted, &[0, 0, 1, 1, 2, 2]),
        ("with an unrelated authority", Accepted, &[0, 3, 1]),
        ("with an expired copy of the intermediate", Accepted, &[0, 4, 1]),
        ("with only that copy", EXPIRED, &[0, 4]),
        ("with something that is no certificate", Rejected("malformed"), &[0, 1, 5]),
    ] {
        table.custom(name, outcome, |chain| {
            let mut all = chain.signed().to_vec();
            chain.intermediate.expire();
            let unrelated = chain.another_authority("unrelated").self_signed();
            all.extend([
                unrelated,
                chain.intermediate.signed_by(&chain.root),
                sequence([integer(1)]),
            ]);
            (order.iter().map(|at| all[*at].clone()).collect(), vec![all[2].clone()])
        });
    }
    table.custom("the root is only sent", UNKNOWN, |chain| (chain.signed().into(), vec![]));
    table.custom("a root of the same name and another key", UNKNOWN, |chain| {
        (chain.signed().into(), vec![chain.another_authority("root").self_signed()])
    });
    table.custom("the right root after fifty of its name", Accepted, |chain| {
        let [leaf, intermediate, root] = chain.signed();
        let others = (0..50).map(|_| chain.another_authority("root").self_signed());
        (vec![leaf, intermediate], others.chain([root]).collect())
    });
    table.custom("an expired root beside its renewal", Accepted, |chain| {
        let [leaf, intermediate, renewed] = chain.signed();
        chain.root.expire();
        (vec![leaf, intermediate], vec![chain.root.self_signed(), renewed])
    });
    table.custom("cross-signed by a root that has expired", Accepted, |chain| {
        let ([leaf, intermediate, root], mut old) =
            (chain.signed(), chain.another_authority("old"));
        old.expire();
        (vec![leaf, intermediate, chain.root.signed_by(&old)], vec![old.self_signed(), root])
    });
    for (is_trusted, outcome) in [(true, Accepted), (false, UNKNOWN)] {
        table.custom("two authorities that certify each other", outcome, |chain| {
            let ([leaf, intermediate, _], other) =
                (chain.signed(), chain.another_authority("other"));
            let sent = vec![
                leaf,
                intermediate,
                chain.root.signed_by(&other),
                other.signed_by(&chain.root),
            ];
            (sent, Vec::from_iter(is_trusted.then(|| other.self_signed())))
        });
    }
    table.custom("a root's new key, certified by its old one", Accepted, |chain| {
        let ([leaf, intermediate, _], old) = (chain.signed(), chain.another_authority("root"));
        (vec![leaf, intermediate, chain.root.signed_by(&old)], vec![old.self_signed()])
    });
    for (count, outcome) in [(30, Accepted), (31, RejectedByNatsd("more than 32 certificates"))] {
        table.custom(&format!("{count} intermediates"), outcome, |chain| {
            let issuers = (0..count).map(|at| chain.another_authority(&format!("level {at} of")));
            let all: Vec<_> = [chain.leaf.clone()]
                .into_iter()
                .chain(issuers)
                .chain([chain.root.clone()])
                .collect();
            (
                all.windows(2).map(|it| it[0].signed_by(&it[1])).collect(),
                vec![chain.root.self_signed()],
            )
        });
    }
    table.custom("forty issuers of one name", Rejected("too many possible paths"), |chain| {
        let alike = (0..40).map(|_| chain.another_authority("intermediate").self_signed());
        ([chain.leaf.signed_by(&chain.intermediate)].into_iter().chain(alike).collect(), vec![])
    });
}

fn policies(table: &mut Table) {
    const ANY: &str = "2.5.29.32.0";
    const ONE: &str = "1.2.3.1";
    const TWO: &str = "1.2.3.2";
    let list = |it: &mut CertSpec, policies: &[&str]| {
        if !policies.is_empty() {
            it.set("2.5.29.32", true, sequence(policies.iter().map(|it| sequence([oid(it)]))));
        }
    };
    let require =
        |it: &mut CertSpec, after: u8| it.set("2.5.29.36", true, sequence([tagged(0x80, [after])]));
    let map =
        |it: &mut CertSpec| it.set("2.5.29.33", true, sequence([sequence([oid(ONE), oid(TWO)])]));
    let none = Rejected("no certificate policy");
    table.at_each_level("critical policies", [Accepted; 3], |it| list(it, &[ONE]));
    table.at_each_level("a policy is required", [none, none, Accepted], |it| require(it, 0));
    table.row("a policy is required after one more", none, |it| require(&mut it.intermediate, 1));
    table.row("a policy is required after two more", Accepted, |it| {
        require(&mut it.intermediate, 2)
    });
    let strict = |chain: &mut Chain, issuer_policy, leaf_policy| {
        require(&mut chain.intermediate, 0);
        list(&mut chain.intermediate, &[issuer_policy]);
        list(&mut chain.leaf, &[leaf_policy]);
    };
    for (issuer_policy, leaf_policy, plain, mapped, without_any) in [
        (ONE, ONE, Accepted, none, Accepted),
        (ONE, TWO, none, Accepted, none),
        (ANY, TWO, Accepted, Accepted, Accepted),
        (ONE, ANY, Accepted, Accepted, none),
    ] {
        let name = format!("the policy {leaf_policy} under {issuer_policy}");
        table.row(&name, plain, |it| strict(it, issuer_policy, leaf_policy));
        table.row(&format!("{name}, with a mapping"), mapped, |it| {
            strict(it, issuer_policy, leaf_policy);
            map(&mut it.intermediate);
        });
        table.row(&format!("{name}, with anyPolicy inhibited"), without_any, |it| {
            strict(it, issuer_policy, leaf_policy);
            it.intermediate.set("2.5.29.54", true, integer(0));
        });
    }
    table.custom("a mapping that is inhibited", none, |chain| {
        let mut upper = chain.another_authority("upper");
        strict(chain, ONE, TWO);
        map(&mut chain.intermediate);
        list(&mut upper, &[ONE]);
        upper.set("2.5.29.36", true, sequence([tagged(0x81, [0])]));
        let [leaf, _, root] = chain.signed();
        (vec![leaf, chain.intermediate.signed_by(&upper), upper.signed_by(&chain.root)], vec![root])
    });
}

/// Host name checks, which apply only to server certificates.
fn hosts(table: &mut Table) {
    let other = Rejected("not valid for name");
    for (host, name, outcome) in [
        ("localhost", "DNS:localhost", Accepted),
        ("localhost", "DNS:LocalHost", Accepted),
        ("localhost", "DNS:localhost.", other),
        ("localhost", "DNS:other.test", other),
        ("localhost", "DNS:*", other),
        ("localhost", "DNS:local*", other),
        ("localhost", "DNS:*.localhost", other),
        ("localhost", "IP:127.0.0.1", other),
        ("localhost", "URI:nats://localhost", other),
        ("127.0.0.1", "IP:127.0.0.1", Accepted),
        ("127.0.0.1", "IP:127.0.0.2", other),
        ("127.0.0.1", "IP:::1", other),
        ("127.0.0.1", "DNS:127.0.0.1", other),
        ("127.0.0.1", "DNS:localhost", other),
    ] {
        let row = table.row(&format!("{name} for {host}"), Accepted, |it| it.leaf.names(&[name]));
        (row.host, row.as_server) = (host, outcome);
    }
    let row = table.row("the host as common name only", Accepted, |it| {
        it.leaf.subject = vec![(COMMON_NAME, "localhost".into())];
        it.leaf.remove(ALTERNATIVE_NAMES);
    });
    (row.host, row.as_server) = ("localhost", NO_HOST);
}
