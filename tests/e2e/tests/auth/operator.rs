//! Operator mode: user and account JWTs.

use async_nats::ConnectOptions;
use natsd_e2e::jwt::{Operator, account_jwt, credentials_file, decorated, issue, now, user_jwt};
use natsd_e2e::{Client, Process, Target, eventually, on_every_server};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::jwt_users::{OperatorAdmin, scoped_user, user};
use crate::{
    Login, expect_auth_violation, expect_error_and_close, expect_publish_permissions, round_trip,
};

on_every_server!(
    official_client_authenticates_with_creds_file,
    v1_jwts_are_accepted,
    invalid_signature_chain_is_rejected,
    user_jwt_time_source_and_connection_type_limits_are_enforced,
    bearer_token_needs_no_signature_unless_disallowed,
    strict_signing_key_usage_rejects_identity_keys,
    scoped_signing_key_applies_permission_template,
    repeated_template_placeholder_expands_to_same_value,
    invalid_account_jwt_entries_are_skipped,
    overlapping_export_does_not_bypass_token_req,
    jwt_permissions_and_limits_are_enforced,
    pinned_accounts_and_default_sentinel_apply,
    user_or_account_expiry_closes_connection,
    revocation_disconnects_only_jwts_issued_up_to_its_time,
    removed_signing_key_or_changed_scope_disconnects_its_users,
    private_export_requires_valid_activation,
    import_stops_when_activation_expires,
    service_import_and_mapping_from_account_jwt_apply,
    monitoring_shows_jwts_except_bearer_tokens,
);

/// A JWT lifetime in seconds that is short, but long enough to connect on a loaded machine.
const SHORT_LIFETIME: u64 = 8;

/// Starts a server with one account.
fn start(target: Target, account_claims: Value) -> (Process, Operator, KeyPair) {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    (operator.start(target, &[operator.account(&account, account_claims)]), operator, account)
}

fn scope(key: &KeyPair, template: Value) -> Value {
    json!({"kind": "user_scope", "key": key.public_key(), "role": "r", "template": template})
}

async fn official_client_authenticates_with_creds_file(target: Target) {
    let (operator, account, key) = (Operator::new(), KeyPair::new_account(), KeyPair::new_user());
    let config = operator.config("MEMORY", &[operator.account(&account, json!({}))]);
    let launch = target.config(config.replace(&operator.jwt, "op.jwt"));
    let server = launch.file("op.jwt", decorated("NATS OPERATOR JWT", &operator.jwt)).start();
    let credentials = credentials_file(&user_jwt(&account, &key.public_key(), json!({})), &key);
    round_trip(&server, ConnectOptions::with_credentials(&credentials).unwrap()).await;
}

fn v1_jwts_are_accepted(target: Target) {
    let (operator, account, key) = (Operator::new(), KeyPair::new_account(), KeyPair::new_user());
    let old = json!({"type": "account", "nats": {"type": null}});
    let server = operator.start(target, &[operator.account(&account, old)]);
    let claims = json!({"type": "user", "nats": {"pub": {"allow": ["a"]}}});
    let jwt = issue(&account, &key.public_key(), claims, json!({}));
    let mut client = Login::new(json!({"jwt": jwt})).signed_by(&key).connect(&server);
    client.subscribe("c 1");
    expect_publish_permissions(&mut client, "a", "b");
}

fn invalid_signature_chain_is_rejected(target: Target) {
    let operator = Operator::new();
    let [account, untrusted, own, unknown] = [(); 4].map(|()| KeyPair::new_account());
    let accounts = [
        operator.account(&account, json!({})),
        account_jwt(&KeyPair::new_operator(), &untrusted, json!({})),
        account_jwt(&own, &own, json!({})),
    ];
    let server = operator.start(target, &accounts);
    let good = user(&account, json!({}));
    for login in [
        Login::new(json!({})),
        Login::new(json!({"jwt": "eyJ.no.jwt"})),
        Login::new(json!({"jwt": accounts[0]})),
        Login::new(good.fields.clone()),
        good.clone().signed_by(&KeyPair::new_user()),
        user(&unknown, json!({})),
        user(&unknown, json!({"iss": account.public_key()})),
        user(&unknown, json!({"nats": {"issuer_account": account.public_key()}})),
        user(&operator.key, json!({"nats": {"issuer_account": account.public_key()}})),
        user(&untrusted, json!({})),
        user(&own, json!({})),
    ] {
        login.expect_rejected(&server);
    }
    let (mut first, mut replay) = (server.dial(), server.dial());
    let connect = good.connect_line(&first.info());
    first.send(&connect);
    first.barrier();
    replay.send(&connect);
    expect_auth_violation(&mut replay);
}

fn user_jwt_time_source_and_connection_type_limits_are_enforced(target: Target) {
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
        user(&account, claims).expect_rejected(&server);
    }
    for claims in [
        json!({"exp": now() + 3600, "nbf": now() - 10}),
        json!({"nats": {"src": ["192.0.2.0/24", "127.0.0.0/8"]}}),
        json!({"nats": {"allowed_connection_types": ["CARRIER_PIGEON", "STANDARD"]}}),
        between(23, 1, "UTC"),
        between(8, 10, "Test/East"),
    ] {
        user(&account, claims).connect(&server);
    }
}

fn bearer_token_needs_no_signature_unless_disallowed(target: Target) {
    let (server, operator, account) = start(target, json!({}));
    let bearer = Login::new(user(&account, json!({"nats": {"bearer_token": true}})).fields);
    let mut client = bearer.connect(&server);
    operator.update(&server, &account, json!({"nats": {"limits": {"disallow_bearer": true}}}));
    expect_auth_violation(&mut client);
    bearer.expect_rejected(&server);
}

fn strict_signing_key_usage_rejects_identity_keys(target: Target) {
    let operator = Operator::with(json!({"nats": {"strict_signing_key_usage": true}}));
    let [account, direct, signer] = [(); 3].map(|()| KeyPair::new_account());
    let with_signer = json!({"nats": {"signing_keys": [signer.public_key()]}});
    let accounts = [
        operator.account(&account, with_signer.clone()),
        account_jwt(&operator.key, &direct, with_signer),
    ];
    let server = operator.start(target, &accounts);
    let user_in = |account: &KeyPair| {
        user(&signer, json!({"nats": {"issuer_account": account.public_key()}}))
    };
    user_in(&account).connect(&server);
    user_in(&direct).expect_rejected(&server);
    user(&account, json!({})).expect_rejected(&server);
}

fn repeated_template_placeholder_expands_to_same_value(target: Target) {
    let signer = KeyPair::new_account();
    let template = json!({"pub": {"allow": ["{{tag(t)}}.{{tag(t)}}"]}});
    let scope = json!({"kind": "user_scope", "key": signer.public_key(), "template": template});
    let (server, _, account) = start(target, json!({"nats": {"signing_keys": [scope]}}));
    let mut client = scoped_user(&signer, &account, "ann", &["t:a", "t:b"]).connect(&server);
    expect_publish_permissions(&mut client, "a.a", "a.b");
    expect_publish_permissions(&mut client, "b.b", "b.a");
}

fn invalid_account_jwt_entries_are_skipped(target: Target) {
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
    let mut client = user(&account, json!({})).connect(&server);
    client.send("SUB > 1\r\nPUB a.x 0\r\n\r\nPUB old 0\r\n\r\n");
    client.expect("MSG a.x 1 0\r\n\r\nMSG new 1 0\r\n\r\n");
    if target != Target::Reference {
        server.wait_for_log("skipped an entry: error adding mapping for \"a.>\"");
    }
}

fn overlapping_export_does_not_bypass_token_req(target: Target) {
    let (operator, exporter, importer) =
        (Operator::new(), KeyPair::new_account(), KeyPair::new_account());
    // nats-server keeps a malformed export, and picks at random among those that cover an import.
    let malformed = if target == Target::Reference { "other.>.x" } else { "malformed.>.x" };
    let exports = json!([
        {"type": "stream", "subject": "*.secret", "token_req": true},
        {"type": "stream", "subject": malformed},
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
        [&exporter, &importer].map(|it| user(it, json!({})).connect(&server));
    receiver.subscribe("> 1");
    subjects.into_iter().for_each(|subject| sender.publish(subject, ""));
    assert_eq!(receiver.message().subject, "public");
}

fn scoped_signing_key_applies_permission_template(target: Target) {
    let signer = KeyPair::new_account();
    let rules = json!({"allow": ["{{account-name()}}.{{name()}}.>"], "deny": ["*.*.{{tag(ban)}}"]});
    let signing_keys = [scope(&signer, json!({"pub": rules}))];
    let (server, _, account) =
        start(target, json!({"name": "shop", "nats": {"signing_keys": signing_keys}}));
    let mut client = scoped_user(&signer, &account, "ann", &["ban:x", "ban:y"]).connect(&server);
    for denied in ["shop.bob.a", "shop.ann.x", "shop.ann.y"] {
        expect_publish_permissions(&mut client, "shop.ann.a", denied);
    }
    scoped_user(&signer, &account, "untagged", &[]).expect_rejected(&server);
    let with_own_permissions = json!({"nats": {"issuer_account": account.public_key(), "tags": ["ban:x"], "pub": {"allow": [">"]}}});
    user(&signer, with_own_permissions).expect_rejected(&server);
}

fn jwt_permissions_and_limits_are_enforced(target: Target) {
    let claims = json!({"nats": {"default_permissions": {"pub": {"allow": ["default"]}}, "limits": {"conn": 2}}});
    let (server, _, account) = start(target, claims);
    let mut plain = user(&account, json!({})).connect(&server);
    expect_publish_permissions(&mut plain, "default", "own");
    let mut own =
        user(&account, json!({"nats": {"pub": {"allow": ["own"]}, "subs": 1, "payload": 4}}))
            .connect(&server);
    expect_publish_permissions(&mut own, "own", "default");
    user(&account, json!({}))
        .send_connect(&server)
        .expect_error("maximum account active connections exceeded");
    own.send("SUB a 1\r\nSUB b 2\r\n");
    own.expect_error("maximum subscriptions exceeded");
    own.publish("own", "12345");
    expect_error_and_close(&mut own, "Maximum Payload Violation");
}

fn pinned_accounts_and_default_sentinel_apply(target: Target) {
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
    expect_publish_permissions(&mut Login::new(json!({})).connect(&server), "lobby", "vault");
    operator.admin(&server);
    user(&other, json!({})).expect_rejected(&server);
}

fn user_or_account_expiry_closes_connection(target: Target) {
    let operator = Operator::new();
    let [valid, expiring, expired] = [(); 3].map(|()| KeyPair::new_account());
    let expiries = [(&valid, 0), (&expiring, 0), (&expired, now() - 10)];
    let server = operator
        .start(target, &expiries.map(|(it, time)| operator.account(it, json!({"exp": time}))));
    user(&expired, json!({})).expect_rejected(&server);
    let [mut valid_client, mut expiring_account_client] =
        [&valid, &expiring].map(|it| user(it, json!({})).connect(&server));
    let mut expiring_user = user(&valid, json!({"exp": now() + SHORT_LIFETIME})).connect(&server);
    operator.update(&server, &expiring, json!({"exp": now() + SHORT_LIFETIME}));
    expect_error_and_close(&mut expiring_user, "User Authentication Expired");
    expect_error_and_close(&mut expiring_account_client, "Account Authentication Expired");
    valid_client.barrier();
}

fn revocation_disconnects_only_jwts_issued_up_to_its_time(target: Target) {
    let (server, operator, account) = start(target, json!({}));
    let key = KeyPair::new_user();
    let issued_at = |time: u64| {
        let jwt = user_jwt(&account, &key.public_key(), json!({"iat": time}));
        Login::new(json!({"jwt": jwt})).signed_by(&key)
    };
    let logins = [issued_at(1000), issued_at(1001), user(&account, json!({"iat": 5}))];
    let [mut revoked, mut reissued, mut other] = logins.map(|login| login.connect(&server));
    operator.update(&server, &account, json!({"nats": {"revocations": {key.public_key(): 1000}}}));
    expect_error_and_close(&mut revoked, "User Authentication Revoked");
    issued_at(1000).expect_rejected(&server);
    reissued.barrier();
    other.barrier();
}

fn removed_signing_key_or_changed_scope_disconnects_its_users(target: Target) {
    let [removed, changed, kept] = [(); 3].map(|()| KeyPair::new_account());
    let before = json!([removed.public_key(), scope(&changed, json!({})), scope(&kept, json!({}))]);
    let (server, operator, account) = start(target, json!({"nats": {"signing_keys": before}}));
    let removed_key_user =
        user(&removed, json!({"nats": {"issuer_account": account.public_key()}}));
    let [changed_scope_user, kept_scope_user] =
        [&changed, &kept].map(|key| scoped_user(key, &account, "u", &[]));
    let [mut first, mut second, mut third] =
        [&removed_key_user, &changed_scope_user, &kept_scope_user].map(|it| it.connect(&server));
    let after = json!([scope(&changed, json!({"pub": {"allow": ["a"]}})), scope(&kept, json!({}))]);
    operator.update(&server, &account, json!({"nats": {"signing_keys": after}}));
    first.expect_closed();
    second.expect_closed();
    third.barrier();
    removed_key_user.expect_rejected(&server);
    expect_publish_permissions(&mut changed_scope_user.connect(&server), "a", "b");
}

/// An exporter and an importer of the stream `news`, which requires an activation token.
struct PrivateExport {
    server: Process,
    operator: Operator,
    exporter: KeyPair,
    importer: KeyPair,
    publisher: Client,
    subscriber: Client,
}

impl PrivateExport {
    fn new(target: Target) -> Self {
        let operator = Operator::new();
        let [exporter, importer] = [(); 2].map(|()| KeyPair::new_account());
        let accounts = [
            operator.account(&exporter, Self::export(json!({}))),
            operator.account(&importer, json!({})),
        ];
        let server = operator.start(target, &accounts);
        let [publisher, mut subscriber] =
            [&exporter, &importer].map(|it| user(it, json!({})).connect(&server));
        subscriber.subscribe("news 1");
        Self { server, operator, exporter, importer, publisher, subscriber }
    }

    fn export(revocations: Value) -> Value {
        json!({"nats": {"exports": [{"subject": "news", "type": "stream", "token_req": true, "revocations": revocations}]}})
    }

    fn token(&self, issuer: &KeyPair, overrides: Value) -> String {
        let defaults = json!({"nats": {"type": "activation", "version": 2, "subject": "news", "kind": "stream"}});
        issue(issuer, &self.importer.public_key(), defaults, overrides)
    }

    fn import_with(&self, token: &str) {
        let import = json!({"subject": "news", "type": "stream", "account": self.exporter.public_key(), "token": token});
        self.operator.update(&self.server, &self.importer, json!({"nats": {"imports": [import]}}));
    }

    fn is_delivered(&mut self) -> bool {
        self.publisher.publish("news", "");
        self.publisher.barrier();
        !self.subscriber.drain().is_empty()
    }
}

fn private_export_requires_valid_activation(target: Target) {
    let mut stream = PrivateExport::new(target);
    let exporter = stream.exporter.clone();
    let forged = stream
        .token(&KeyPair::new_account(), json!({"nats": {"issuer_account": exporter.public_key()}}));
    for token in [String::new(), forged, stream.token(&exporter, json!({"exp": now() - 10}))] {
        stream.import_with(&token);
        assert!(!stream.is_delivered());
    }
    stream.import_with(&stream.token(&exporter, json!({})));
    assert!(stream.is_delivered());
    let revoking = PrivateExport::export(json!({stream.importer.public_key(): now()}));
    stream.operator.update(&stream.server, &exporter, revoking);
    assert!(!stream.is_delivered());
}

fn import_stops_when_activation_expires(target: Target) {
    let mut stream = PrivateExport::new(target);
    stream.import_with(&stream.token(&stream.exporter, json!({"exp": now() + SHORT_LIFETIME})));
    assert!(stream.is_delivered());
    eventually("the import ends", || !stream.is_delivered());
}

fn service_import_and_mapping_from_account_jwt_apply(target: Target) {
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
        [&exporter, &importer].map(|it| user(it, json!({})).connect(&server));
    service.subscribe("help.> 1");
    client.publish("spy.x", "");
    client.publish("old", "");
    assert_eq!(service.message().subject, format!("help.{}.new", importer.public_key()));
}

fn monitoring_shows_jwts_except_bearer_tokens(target: Target) {
    let claims = json!({"name": "shop", "nats": {"revocations": {"*": 1}}});
    let (server, operator, account) = start(target, claims);
    let signed =
        user(&account, json!({"name": "ann", "exp": now() + 3600, "nats": {"tags": ["a:b"]}}));
    let bearer = user(&account, json!({"nats": {"bearer_token": true}}));
    let [mut client, _bearer] = [&signed, &bearer].map(|login| login.connect(&server));
    let own = client.request("$SYS.REQ.USER.INFO", "").json()["data"].take();
    assert_eq!((&own["user_name"], &own["account_name"]), (&json!("ann"), &json!("shop")));
    assert!(own["expires"].as_u64().is_some_and(|nanos| nanos > 3_000_000_000_000), "{own}");

    let (mut admin, key) = (operator.admin(&server), account.public_key());
    let mut request_data =
        |subject: &str, body: Value| admin.request(subject, body.to_string()).json()["data"].take();
    let listed =
        request_data("$SYS.REQ.SERVER.PING.CONNZ", json!({"auth": true, "acc": key}))["connections"].take();
    assert_eq!((&listed[0]["jwt"], &listed[0]["tags"]), (&signed.fields["jwt"], &json!(["a:b"])));
    assert_eq!((&listed[1]["jwt"], &listed[1]["issuer_key"]), (&Value::Null, &json!(key)));
    let detail = request_data(&format!("$SYS.REQ.ACCOUNT.{key}.INFO"), json!({}));
    assert_eq!(detail["decoded_jwt"]["name"], "shop");
    assert_eq!(detail["issuer_key"], operator.signer.public_key());
    assert!(detail["revoked_user"]["*"].is_string());
    assert_eq!(
        request_data("$SYS.REQ.SERVER.PING.VARZ", json!({}))["trusted_operators_jwt"],
        json!([operator.jwt])
    );
}
