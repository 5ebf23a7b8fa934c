//! Users and accounts that an operator issues.

use async_nats::ConnectOptions;
use natsd_e2e::issuing::{
    Operator, account_jwt, credentials_file, decorated, issue, now, user_jwt,
};
use natsd_e2e::{Client, Process, Target, eventually, on_every_server};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::issuing::{Administer, scoped_user, user};
use crate::{Login, expect_end, expect_publish_rights, expect_violation, round_trip};

on_every_server!(
    official_client_logs_in_with_a_credentials_file,
    first_version_of_the_jwt_format_is_read,
    broken_chain_of_signatures_is_refused,
    user_jwt_must_fit_the_time_place_and_way,
    bearer_token_needs_no_signature_unless_disallowed,
    strict_operator_takes_only_signing_keys,
    scope_gives_permissions_from_its_template,
    repeated_placeholder_has_one_value,
    entries_that_cannot_work_cost_nothing_else,
    another_export_does_not_open_a_private_one,
    permissions_and_limits_come_from_the_jwts,
    pinned_accounts_and_sentinel_apply,
    live_user_and_account_expire,
    revocation_closes_only_older_jwts,
    removed_signing_key_or_changed_scope_drops_its_users,
    private_export_needs_a_good_activation,
    activation_ends_when_it_expires,
    service_import_and_mapping_come_from_the_jwt,
    monitoring_shows_the_jwts_but_no_bearer_token,
);

/// Long enough to log in on a loaded machine.
const SOON: u64 = 8;

/// A server with one account.
fn serve(target: Target, account_claims: Value) -> (Process, Operator, KeyPair) {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    (operator.start(target, &[operator.account(&account, account_claims)]), operator, account)
}

fn scope(key: &KeyPair, template: Value) -> Value {
    json!({"kind": "user_scope", "key": key.public_key(), "role": "r", "template": template})
}

async fn official_client_logs_in_with_a_credentials_file(target: Target) {
    let (operator, account, key) = (Operator::new(), KeyPair::new_account(), KeyPair::new_user());
    let config = operator.config("MEMORY", &[operator.account(&account, json!({}))]);
    let launch = target.config(config.replace(&operator.jwt, "op.jwt"));
    let server = launch.file("op.jwt", decorated("NATS OPERATOR JWT", &operator.jwt)).start();
    let credentials = credentials_file(&user_jwt(&account, &key.public_key(), json!({})), &key);
    round_trip(&server, ConnectOptions::with_credentials(&credentials).unwrap()).await;
}

fn first_version_of_the_jwt_format_is_read(target: Target) {
    let (operator, account, key) = (Operator::new(), KeyPair::new_account(), KeyPair::new_user());
    let old = json!({"type": "account", "nats": {"type": null}});
    let server = operator.start(target, &[operator.account(&account, old)]);
    let claims = json!({"type": "user", "nats": {"pub": {"allow": ["a"]}}});
    let jwt = issue(&account, &key.public_key(), claims, json!({}));
    let mut client = Login::of(json!({"jwt": jwt})).signed_by(&key).enter(&server);
    client.subscribe("c 1");
    expect_publish_rights(&mut client, "a", "b");
}

fn broken_chain_of_signatures_is_refused(target: Target) {
    let operator = Operator::new();
    let [account, foreign, own, stranger] = [(); 4].map(|()| KeyPair::new_account());
    let accounts = [
        operator.account(&account, json!({})),
        account_jwt(&KeyPair::new_operator(), &foreign, json!({})),
        account_jwt(&own, &own, json!({})),
    ];
    let server = operator.start(target, &accounts);
    let good = user(&account, json!({}));
    for login in [
        Login::of(json!({})),
        Login::of(json!({"jwt": "eyJ.no.jwt"})),
        Login::of(json!({"jwt": accounts[0]})),
        Login::of(good.fields.clone()),
        good.clone().signed_by(&KeyPair::new_user()),
        user(&stranger, json!({})),
        user(&stranger, json!({"iss": account.public_key()})),
        user(&stranger, json!({"nats": {"issuer_account": account.public_key()}})),
        user(&operator.key, json!({"nats": {"issuer_account": account.public_key()}})),
        user(&foreign, json!({})),
        user(&own, json!({})),
    ] {
        login.is_refused(&server);
    }
    let (mut first, mut replay) = (server.dial(), server.dial());
    let connect = good.connect(&first.info());
    first.send(&connect);
    first.barrier();
    replay.send(&connect);
    expect_violation(&mut replay);
}

fn user_jwt_must_fit_the_time_place_and_way(target: Target) {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let config = operator.config("MEMORY", &[operator.account(&account, json!({}))]);
    let server = target.config(config).time_zone("Test/East", 9 * 3600).start();
    let clock =
        |hours: u64| format!("{:02}:{:02}:00", (now() / 3600 + hours) % 24, now() / 60 % 60);
    let between = |start, end, zone| json!({"nats": {"times": [{"start": clock(start), "end": clock(end)}], "times_location": zone}});
    for claims in [
        json!({"exp": now() - 10}),
        json!({"nbf": now() + 3600}),
        json!({"nats": {"src": ["192.0.2.0/24"]}}),
        json!({"nats": {"allowed_connection_types": ["WEBSOCKET"]}}),
        json!({"nats": {"allowed_connection_types": ["CARRIER_PIGEON"]}}),
        json!({"nats": {"proxy_required": true}}),
        json!({"nats": {"pub": {"deny": ["a..b"]}}}),
        between(1, 2, "UTC"),
        between(23, 1, "Nowhere/Land"),
        between(23, 1, "Test/East"),
    ] {
        user(&account, claims).is_refused(&server);
    }
    for claims in [
        json!({"exp": now() + 3600, "nbf": now() - 10}),
        json!({"nats": {"src": ["192.0.2.0/24", "127.0.0.0/8"]}}),
        json!({"nats": {"allowed_connection_types": ["CARRIER_PIGEON", "STANDARD"]}}),
        between(23, 1, "UTC"),
        between(8, 10, "Test/East"),
    ] {
        user(&account, claims).enter(&server);
    }
}

fn bearer_token_needs_no_signature_unless_disallowed(target: Target) {
    let (server, operator, account) = serve(target, json!({}));
    let bearer = Login::of(user(&account, json!({"nats": {"bearer_token": true}})).fields);
    let mut client = bearer.enter(&server);
    operator.update(&server, &account, json!({"nats": {"limits": {"disallow_bearer": true}}}));
    expect_violation(&mut client);
    bearer.is_refused(&server);
}

fn strict_operator_takes_only_signing_keys(target: Target) {
    let operator = Operator::with(json!({"nats": {"strict_signing_key_usage": true}}));
    let [account, direct, signer] = [(); 3].map(|()| KeyPair::new_account());
    let with_signer = json!({"nats": {"signing_keys": [signer.public_key()]}});
    let accounts = [
        operator.account(&account, with_signer.clone()),
        account_jwt(&operator.key, &direct, with_signer),
    ];
    let server = operator.start(target, &accounts);
    let of = |account: &KeyPair| {
        user(&signer, json!({"nats": {"issuer_account": account.public_key()}}))
    };
    of(&account).enter(&server);
    of(&direct).is_refused(&server);
    user(&account, json!({})).is_refused(&server);
}

fn repeated_placeholder_has_one_value(target: Target) {
    let signer = KeyPair::new_account();
    let template = json!({"pub": {"allow": ["{{tag(t)}}.{{tag(t)}}"]}});
    let scope = json!({"kind": "user_scope", "key": signer.public_key(), "template": template});
    let (server, _, account) = serve(target, json!({"nats": {"signing_keys": [scope]}}));
    let mut client = scoped_user(&signer, &account, "ann", &["t:a", "t:b"]).enter(&server);
    expect_publish_rights(&mut client, "a.a", "a.b");
    expect_publish_rights(&mut client, "b.b", "b.a");
}

fn entries_that_cannot_work_cost_nothing_else(target: Target) {
    let (operator, account, other) =
        (Operator::new(), KeyPair::new_account(), KeyPair::new_account());
    let import = json!({"type": "stream", "account": other.public_key(), "subject": "x.*.*", "local_subject": "y.$1.$1"});
    let claims = json!({"nats": {
        "mappings": {
            "a.>": [{"subject": "b"}],
            "c.*": [{"subject": "d.{{nonsense(1)}}"}],
            "e": [{"subject": "f", "weight": 5}, {"subject": "f", "weight": 5}],
            "old": [{"subject": "new"}],
        },
        "exports": [{"type": "stream", "subject": "g.>.h"}],
        "imports": [import],
        "default_permissions": {"pub": {"allow": ["a.>", "old", "new", "i.>.j"]}},
    }});
    let exports = json!({"nats": {"exports": [{"type": "stream", "subject": "x.>"}]}});
    let accounts = [operator.account(&account, claims), operator.account(&other, exports)];
    let server = operator.start(target, &accounts);
    let mut client = user(&account, json!({})).enter(&server);
    client.send("SUB > 1\r\nPUB a.x 0\r\n\r\nPUB old 0\r\n\r\n");
    client.expect("MSG a.x 1 0\r\n\r\nMSG new 1 0\r\n\r\n");
    if target != Target::Reference {
        server.wait_for_log("skipped an entry: error adding mapping for \"a.>\"");
    }
}

fn another_export_does_not_open_a_private_one(target: Target) {
    let (operator, exporter, importer) =
        (Operator::new(), KeyPair::new_account(), KeyPair::new_account());
    let exports = json!([
        {"type": "stream", "subject": "*.secret", "token_req": true},
        {"type": "stream", "subject": "malformed.>.x"},
        {"type": "stream", "subject": "by_key.*", "account_token_position": 2},
        {"type": "stream", "subject": "public"},
    ]);
    let subjects = ["malformed.secret", "by_key.secret", "public"];
    let imports = subjects
        .map(|it| json!({"type": "stream", "account": exporter.public_key(), "subject": it}));
    let accounts = [
        operator.account(&exporter, json!({"nats": {"exports": exports}})),
        operator.account(&importer, json!({"nats": {"imports": imports}})),
    ];
    let server = operator.start(target, &accounts);
    let [mut sender, mut receiver] =
        [&exporter, &importer].map(|it| user(it, json!({})).enter(&server));
    receiver.subscribe("> 1");
    subjects.into_iter().for_each(|subject| sender.publish(subject, ""));
    assert_eq!(receiver.message().subject, "public");
}

fn scope_gives_permissions_from_its_template(target: Target) {
    let signer = KeyPair::new_account();
    let rules = json!({"allow": ["{{account-name()}}.{{name()}}.>"], "deny": ["*.*.{{tag(ban)}}"]});
    let signing_keys = [scope(&signer, json!({"pub": rules}))];
    let (server, _, account) =
        serve(target, json!({"name": "shop", "nats": {"signing_keys": signing_keys}}));
    let mut client = scoped_user(&signer, &account, "ann", &["ban:x", "ban:y"]).enter(&server);
    for denied in ["shop.bob.a", "shop.ann.x", "shop.ann.y"] {
        expect_publish_rights(&mut client, "shop.ann.a", denied);
    }
    scoped_user(&signer, &account, "untagged", &[]).is_refused(&server);
    let greedy = json!({"nats": {"issuer_account": account.public_key(), "tags": ["ban:x"], "pub": {"allow": [">"]}}});
    user(&signer, greedy).is_refused(&server);
}

fn permissions_and_limits_come_from_the_jwts(target: Target) {
    let claims = json!({"nats": {"default_permissions": {"pub": {"allow": ["default"]}}, "limits": {"conn": 2}}});
    let (server, _, account) = serve(target, claims);
    let mut plain = user(&account, json!({})).enter(&server);
    expect_publish_rights(&mut plain, "default", "own");
    let mut own =
        user(&account, json!({"nats": {"pub": {"allow": ["own"]}, "subs": 1, "payload": 4}}))
            .enter(&server);
    expect_publish_rights(&mut own, "own", "default");
    user(&account, json!({}))
        .attempt(&server)
        .expect_error("maximum account active connections exceeded");
    own.send("SUB a 1\r\nSUB b 2\r\n");
    own.expect_error("maximum subscriptions exceeded");
    own.publish("own", "12345");
    expect_end(&mut own, "Maximum Payload Violation");
}

fn pinned_accounts_and_sentinel_apply(target: Target) {
    let operator = Operator::new();
    let [pinned, other] = [(); 2].map(|()| KeyPair::new_account());
    let sentinel =
        user(&pinned, json!({"nats": {"bearer_token": true, "pub": {"allow": ["lobby"]}}}));
    let config = operator
        .config("MEMORY", &[&pinned, &other].map(|it| operator.account(it, json!({}))))
        + &format!(
            "resolver_pinned_accounts: [{}]\ndefault_sentinel: {}",
            pinned.public_key(),
            sentinel.fields["jwt"]
        );
    let server = target.config(config).start();
    expect_publish_rights(&mut Login::of(json!({})).enter(&server), "lobby", "vault");
    operator.admin(&server);
    user(&other, json!({})).is_refused(&server);
}

fn live_user_and_account_expire(target: Target) {
    let operator = Operator::new();
    let [lasting, ending, ended] = [(); 3].map(|()| KeyPair::new_account());
    let expiries = [(&lasting, 0), (&ending, 0), (&ended, now() - 10)];
    let server = operator
        .start(target, &expiries.map(|(it, time)| operator.account(it, json!({"exp": time}))));
    user(&ended, json!({})).is_refused(&server);
    let [mut staying, mut of_ending] =
        [&lasting, &ending].map(|it| user(it, json!({})).enter(&server));
    let mut short = user(&lasting, json!({"exp": now() + SOON})).enter(&server);
    operator.update(&server, &ending, json!({"exp": now() + SOON}));
    expect_end(&mut short, "User Authentication Expired");
    expect_end(&mut of_ending, "Account Authentication Expired");
    staying.barrier();
}

fn revocation_closes_only_older_jwts(target: Target) {
    let (server, operator, account) = serve(target, json!({}));
    let key = KeyPair::new_user();
    let issued_at = |time: u64| {
        let jwt = user_jwt(&account, &key.public_key(), json!({"iat": time}));
        Login::of(json!({"jwt": jwt})).signed_by(&key)
    };
    let logins = [issued_at(1000), issued_at(1001), user(&account, json!({"iat": 5}))];
    let [mut revoked, mut reissued, mut other] = logins.map(|login| login.enter(&server));
    operator.update(&server, &account, json!({"nats": {"revocations": {key.public_key(): 1000}}}));
    expect_end(&mut revoked, "User Authentication Revoked");
    issued_at(1000).is_refused(&server);
    reissued.barrier();
    other.barrier();
}

fn removed_signing_key_or_changed_scope_drops_its_users(target: Target) {
    let [removed, changed, kept] = [(); 3].map(|()| KeyPair::new_account());
    let before = json!([removed.public_key(), scope(&changed, json!({})), scope(&kept, json!({}))]);
    let (server, operator, account) = serve(target, json!({"nats": {"signing_keys": before}}));
    let of_removed = user(&removed, json!({"nats": {"issuer_account": account.public_key()}}));
    let [of_changed, of_kept] = [&changed, &kept].map(|key| scoped_user(key, &account, "u", &[]));
    let [mut first, mut second, mut third] =
        [&of_removed, &of_changed, &of_kept].map(|it| it.enter(&server));
    let after = json!([scope(&changed, json!({"pub": {"allow": ["a"]}})), scope(&kept, json!({}))]);
    operator.update(&server, &account, json!({"nats": {"signing_keys": after}}));
    first.expect_closed();
    second.expect_closed();
    third.barrier();
    of_removed.is_refused(&server);
    expect_publish_rights(&mut of_changed.enter(&server), "a", "b");
}

/// Two accounts, where the exporter's `news` needs a token.
struct PrivateStream {
    server: Process,
    operator: Operator,
    exporter: KeyPair,
    importer: KeyPair,
    publisher: Client,
    subscriber: Client,
}

impl PrivateStream {
    fn new(target: Target) -> Self {
        let operator = Operator::new();
        let [exporter, importer] = [(); 2].map(|()| KeyPair::new_account());
        let accounts = [
            operator.account(&exporter, Self::export(json!({}))),
            operator.account(&importer, json!({})),
        ];
        let server = operator.start(target, &accounts);
        let [publisher, mut subscriber] =
            [&exporter, &importer].map(|it| user(it, json!({})).enter(&server));
        subscriber.subscribe("news 1");
        Self { server, operator, exporter, importer, publisher, subscriber }
    }

    fn export(revocations: Value) -> Value {
        json!({"nats": {"exports": [{"subject": "news", "type": "stream", "token_req": true, "revocations": revocations}]}})
    }

    fn token(&self, issuer: &KeyPair, changes: Value) -> String {
        let usual = json!({"nats": {"type": "activation", "version": 2, "subject": "news", "kind": "stream"}});
        issue(issuer, &self.importer.public_key(), usual, changes)
    }

    fn import_with(&self, token: &str) {
        let import = json!({"subject": "news", "type": "stream", "account": self.exporter.public_key(), "token": token});
        self.operator.update(&self.server, &self.importer, json!({"nats": {"imports": [import]}}));
    }

    fn flows(&mut self) -> bool {
        self.publisher.publish("news", "");
        self.publisher.barrier();
        !self.subscriber.drain().is_empty()
    }
}

fn private_export_needs_a_good_activation(target: Target) {
    let mut stream = PrivateStream::new(target);
    let exporter = stream.exporter.clone();
    let forged = stream
        .token(&KeyPair::new_account(), json!({"nats": {"issuer_account": exporter.public_key()}}));
    for token in [String::new(), forged, stream.token(&exporter, json!({"exp": now() - 10}))] {
        stream.import_with(&token);
        assert!(!stream.flows());
    }
    stream.import_with(&stream.token(&exporter, json!({})));
    assert!(stream.flows());
    let revoking = PrivateStream::export(json!({stream.importer.public_key(): now()}));
    stream.operator.update(&stream.server, &exporter, revoking);
    assert!(!stream.flows());
}

fn activation_ends_when_it_expires(target: Target) {
    let mut stream = PrivateStream::new(target);
    stream.import_with(&stream.token(&stream.exporter, json!({"exp": now() + SOON})));
    assert!(stream.flows());
    eventually("the import ends", || !stream.flows());
}

fn service_import_and_mapping_come_from_the_jwt(target: Target) {
    let operator = Operator::new();
    let [exporter, importer] = [(); 2].map(|()| KeyPair::new_account());
    let export = json!({"subject": "help.*.*", "type": "service", "account_token_position": 2});
    let import = |tenant: &KeyPair, local| {
        let subject = format!("help.{}.*", tenant.public_key());
        json!({"subject": subject, "local_subject": local, "type": "service", "account": exporter.public_key()})
    };
    let importing = json!({"nats": {
        "imports": [import(&importer, "ask.$1"), import(&exporter, "spy.$1")],
        "mappings": {"old": [{"subject": "ask.new"}]},
    }});
    let accounts = [
        operator.account(&exporter, json!({"nats": {"exports": [export]}})),
        operator.account(&importer, importing),
    ];
    let server = operator.start(target, &accounts);
    let [mut service, mut client] =
        [&exporter, &importer].map(|it| user(it, json!({})).enter(&server));
    service.subscribe("help.> 1");
    client.publish("spy.x", "");
    client.publish("old", "");
    assert_eq!(service.message().subject, format!("help.{}.new", importer.public_key()));
}

fn monitoring_shows_the_jwts_but_no_bearer_token(target: Target) {
    let claims = json!({"name": "shop", "nats": {"revocations": {"*": 1}}});
    let (server, operator, account) = serve(target, claims);
    let signed =
        user(&account, json!({"name": "ann", "exp": now() + 3600, "nats": {"tags": ["a:b"]}}));
    let bearer = user(&account, json!({"nats": {"bearer_token": true}}));
    let [mut client, _bearer] = [&signed, &bearer].map(|login| login.enter(&server));
    let own = client.request("$SYS.REQ.USER.INFO", "").json()["data"].take();
    assert_eq!((&own["user_name"], &own["account_name"]), (&json!("ann"), &json!("shop")));
    assert!(own["expires"].as_u64().is_some_and(|nanos| nanos > 3_000_000_000_000), "{own}");

    let (mut admin, key) = (operator.admin(&server), account.public_key());
    let mut ask =
        |subject: &str, body: Value| admin.request(subject, body.to_string()).json()["data"].take();
    let listed =
        ask("$SYS.REQ.SERVER.PING.CONNZ", json!({"auth": true, "acc": key}))["connections"].take();
    assert_eq!((&listed[0]["jwt"], &listed[0]["tags"]), (&signed.fields["jwt"], &json!(["a:b"])));
    assert_eq!((&listed[1]["jwt"], &listed[1]["issuer_key"]), (&Value::Null, &json!(key)));
    let detail = ask(&format!("$SYS.REQ.ACCOUNT.{key}.INFO"), json!({}));
    assert_eq!(detail["decoded_jwt"]["name"], "shop");
    assert_eq!(detail["issuer_key"], operator.signer.public_key());
    assert!(detail["revoked_user"]["*"].is_string());
    assert_eq!(
        ask("$SYS.REQ.SERVER.PING.VARZ", json!({}))["trusted_operators_jwt"],
        json!([operator.jwt])
    );
}
