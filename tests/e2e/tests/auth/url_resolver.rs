//! The URL resolver, against a mock account server.

use natsd_e2e::jwt::{Operator, account_jwt, credentials_file, now, user_jwt};
use natsd_e2e::pki::Authority;
use natsd_e2e::{
    Api, ExtraConfig, JetStreamCluster, Process, RetryingClient, Target, eventually, free_port,
    on_every_runtime, on_every_server,
};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::account_server::AccountServer;
use crate::jwt_users::{OperatorAdmin, user};
use crate::{expect_auth_violation, expect_error_and_close};

on_every_server!(
    account_is_fetched_once_and_then_updated_through_the_system_account,
    only_a_trusted_jwt_of_the_right_account_admits_a_login,
    first_login_can_use_imports_through_a_chain_of_accounts,
    expired_account_is_fetched_again,
    start_fails_unless_the_account_server_answers,
    account_server_of_the_operator_is_the_default_resolver,
    resolver_tls_names_the_authority_of_the_account_server,
    system_account_that_is_missing_at_the_start_is_fetched_later,
    reload_changes_the_url,
    accounts_of_leaf_connections_are_fetched_on_both_sides,
    first_request_finds_jetstream_and_stored_streams_start_with_no_login,
);
on_every_runtime!(
    concurrent_logins_share_one_fetch,
    unanswered_fetch_delays_only_its_own_login,
    exporter_that_appears_later_is_fetched_with_no_login,
);

struct Setup {
    operator: Operator,
    accounts: AccountServer,
    server: Process,
}

impl Setup {
    fn start(target: Target, config: &str) -> Self {
        let operator = Operator::new();
        let accounts = AccountServer::start(&operator);
        let server = target.config(accounts.config(&operator) + config).start();
        Self { operator, accounts, server }
    }

    /// Puts a new account on the account server.
    fn add(&self, claims: Value) -> KeyPair {
        let account = KeyPair::new_account();
        self.accounts.add(&self.operator.account(&account, claims));
        account
    }
}

fn with_jetstream() -> Value {
    json!({"nats": {"limits": {"disk_storage": -1, "streams": -1, "consumer": -1}}})
}

fn account_is_fetched_once_and_then_updated_through_the_system_account(target: Target) {
    let setup = Setup::start(target, "");
    let (account, unused) = (setup.add(json!({})), setup.add(json!({})));
    let [mut client, _] = [(); 2].map(|()| user(&account, json!({})).connect(&setup.server));
    let Setup { operator, accounts, server } = &setup;
    assert_eq!((accounts.requests_for(&account), accounts.requests_for(&unused)), (1, 0));

    let subject = format!("$SYS.ACCOUNT.{}.CLAIMS.UPDATE", unused.public_key());
    let response = operator.admin(server).request(&subject, operator.account(&unused, json!({})));
    assert_eq!(response.json()["data"]["message"], "jwt update skipped");
    operator.update(server, &account, json!({"nats": {"revocations": {"*": now()}}}));
    expect_error_and_close(&mut client, "User Authentication Revoked");
}

fn only_a_trusted_jwt_of_the_right_account_admits_a_login(target: Target) {
    let Setup { operator, accounts, server } = Setup::start(target, "");
    let untrusted = |account: &KeyPair| account_jwt(&KeyPair::new_operator(), account, json!({}));
    let of_other = |_: &KeyPair| operator.account(&KeyPair::new_account(), json!({}));
    let bodies: [&dyn Fn(&KeyPair) -> String; 3] = [&untrusted, &of_other, &|_| "junk".into()];
    for body in bodies {
        let account = KeyPair::new_account();
        user(&account, json!({})).expect_rejected(&server);
        accounts.set(&account.public_key(), Some(&body(&account)));
        user(&account, json!({})).expect_rejected(&server);
        accounts.add(&operator.account(&account, json!({})));
        user(&account, json!({})).connect(&server);
    }
}

fn first_login_can_use_imports_through_a_chain_of_accounts(target: Target) {
    let setup = Setup::start(target, "");
    let exports = json!([{"type": "service", "subject": "help"}]);
    let imports = |from: &KeyPair| json!([{"type": "service", "subject": "help", "account": from.public_key()}]);
    let last = setup.add(json!({"nats": {"exports": exports}}));
    let middle = setup.add(json!({"nats": {"exports": exports, "imports": imports(&last)}}));
    let first = setup.add(json!({"nats": {"imports": imports(&middle)}}));
    let mut requester = user(&first, json!({})).connect(&setup.server);
    assert_eq!([&first, &middle, &last].map(|it| setup.accounts.requests_for(it)), [1; 3]);
    let mut responder = user(&last, json!({})).connect(&setup.server);
    responder.subscribe("help 1");
    requester.publish("help", "hi");
    assert_eq!(responder.message().text(), "hi");
}

fn expired_account_is_fetched_again(target: Target) {
    let setup = Setup::start(target, "");
    let account = setup.add(json!({"iat": 1, "exp": 2}));
    user(&account, json!({})).expect_rejected(&setup.server);
    setup.accounts.add(&setup.operator.account(&account, json!({})));
    eventually("the login is admitted", || {
        let mut client = user(&account, json!({})).send_connect(&setup.server);
        client.send("PING\r\n");
        client.frame().is_some_and(|frame| frame == b"PONG\r\n")
    });
}

fn start_fails_unless_the_account_server_answers(target: Target) {
    let operator = Operator::new();
    let accounts = AccountServer::start(&operator);
    let (config, address) = (accounts.config(&operator), accounts.address.to_string());
    let dead = format!("ann:hunter2@127.0.0.1:{}", free_port());
    for (config, reason) in [
        (config.replace("/accounts", "/other"), "404 Not Found"),
        (config.replace(&address, &dead), "could not fetch"),
        (operator.config(&format!("URL(http://{address}/accounts)"), &[]), "resolver preloads"),
    ] {
        let log = target.config(config).expect_startup_failure();
        assert!(log.contains(reason) && !log.contains("Server is ready"), "{log}");
        assert!(!log.contains("hunter2"), "{log}");
    }
}

fn account_server_of_the_operator_is_the_default_resolver(target: Target) {
    let accounts = AccountServer::empty(None);
    let url = format!("http://{}", accounts.address);
    let operator = Operator::with(json!({"nats": {"account_server_url": url}}));
    accounts.add(&operator.account(&operator.system, json!({})));
    operator
        .admin(&target.config(format!("operator: {}\nauthorization {{}}", operator.jwt)).start());
}

fn resolver_tls_names_the_authority_of_the_account_server(target: Target) {
    let (operator, authority) = (Operator::new(), Authority::default());
    let accounts = AccountServer::empty(Some(&authority));
    accounts.add(&operator.account(&operator.system, json!({})));
    let config =
        accounts.config(&operator).replace("http:", "https:") + "resolver_tls { ca_file: ca }";
    operator.admin(&target.config(&config).file("ca", authority.pem()).start());
    let log =
        target.config(&config).file("ca", Authority::default().pem()).expect_startup_failure();
    assert!(log.contains("could not fetch"), "{log}");
}

fn system_account_that_is_missing_at_the_start_is_fetched_later(target: Target) {
    let (operator, accounts) = (Operator::new(), AccountServer::empty(None));
    let config = accounts.config(&operator) + "http: '127.0.0.1:-1'";
    let server = target.config(config).start();
    eventually("a fetch has failed", || accounts.requests_for(&operator.system) > 0);
    accounts.add(&operator.account(&operator.system, json!({"name": "fetched"})));
    let path = format!("/accountz?acc={}", operator.system.public_key());
    eventually("the account is fetched", || {
        server.get(&path).json()["account_detail"]["name_tag"] == "fetched"
    });
    operator.admin(&server).request("$SYS.REQ.SERVER.PING", "");
}

fn reload_changes_the_url(target: Target) {
    let setup = Setup::start(target, "");
    let (old, new) = (setup.add(json!({})), KeyPair::new_account());
    let mut client = user(&old, json!({})).connect(&setup.server);
    let other = AccountServer::start(&setup.operator);
    other.add(&setup.operator.account(&new, json!({})));
    setup.server.reload(other.config(&setup.operator));
    user(&new, json!({})).connect(&setup.server);
    client.barrier();

    setup.server.reload(other.config(&setup.operator).replace("/accounts", "/other"));
    if target != Target::Reference {
        setup.server.wait_for_log("/other/>: 404 Not Found");
    }
    user(&old, json!({})).connect(&setup.server);
}

fn accounts_of_leaf_connections_are_fetched_on_both_sides(target: Target) {
    let hub = Setup::start(target, "leafnodes { listen: '127.0.0.1:-1', authorization {} }");
    let (on_hub, on_leaf, key) = (hub.add(json!({})), hub.add(json!({})), KeyPair::new_user());
    let address = hub.server.logged_address("Listening for leafnode connections on ");
    let remote =
        format!("url: 'nats://{address}', credentials: creds, account: {}", on_leaf.public_key());
    let config = hub.accounts.config(&hub.operator)
        + &format!("http: '127.0.0.1:-1', leafnodes {{ remotes: [{{ {remote} }}] }}");
    let creds = credentials_file(&user_jwt(&on_hub, &key.public_key(), json!({})), &key);
    let leaf = target.config(config).file("creds", creds).start();
    eventually("the leaf is connected", || {
        leaf.get("/leafz").json()["leafs"][0]["account"] == on_leaf.public_key()
    });
    assert_eq!(hub.accounts.requests_for(&on_hub), 1);
}

fn first_request_finds_jetstream_and_stored_streams_start_with_no_login(target: Target) {
    let mut setup = Setup::start(target, "http: '127.0.0.1:-1', jetstream { store_dir: data }");
    let accounts = [(); 10].map(|()| setup.add(with_jetstream()));
    let first_request = |server: &Process, account, subject, payload| {
        let mut client = user(account, json!({})).send_connect(server);
        client.send("SUB reply 1\r\n");
        client.publish(&format!("{subject} reply"), payload);
        client.message().json()
    };
    for account in &accounts {
        let response =
            first_request(&setup.server, account, "$JS.API.STREAM.CREATE.S", r#"{"name":"S"}"#);
        assert_eq!(response["config"]["name"], "S", "{response}");
    }
    setup.server.restart();
    assert_eq!(first_request(&setup.server, &accounts[0], "S", "hi")["seq"], 1);
    eventually("all streams have started", || setup.server.get("/jsz").json()["streams"] == 10);
}

fn concurrent_logins_share_one_fetch(target: Target) {
    let setup = Setup::start(target, "");
    let account = setup.add(json!({}));
    let login = user(&account, json!({}));
    let clients = Vec::from_iter((0..50).map(|_| login.send_connect(&setup.server)));
    clients.into_iter().for_each(|mut client| client.barrier());
    assert_eq!(setup.accounts.requests_for(&account), 1);
}

fn unanswered_fetch_delays_only_its_own_login(target: Target) {
    let (setup, silent) = (Setup::start(target, ""), KeyPair::new_account());
    setup.accounts.set(&silent.public_key(), None);
    let mut waiting = user(&silent, json!({})).send_connect(&setup.server);
    eventually("the fetch has started", || setup.accounts.requests_for(&silent) == 1);
    user(&setup.add(json!({})), json!({})).connect(&setup.server);
    expect_auth_violation(&mut waiting);
    setup.server.wait_for_log("timed out");
}

fn exporter_that_appears_later_is_fetched_with_no_login(target: Target) {
    let (setup, exporter) = (Setup::start(target, "http: '127.0.0.1:-1'"), KeyPair::new_account());
    let news = json!([{"type": "stream", "subject": "news", "account": exporter.public_key()}]);
    let importer = setup.add(json!({"nats": {"imports": news}}));
    let mut subscriber = user(&importer, json!({})).connect(&setup.server);
    subscriber.subscribe("news 1");
    setup.accounts.add(&setup.operator.account(&exporter, json!({"nats": {"exports": news}})));
    eventually("the exporter is loaded", || {
        setup.server.get("/accountz").json()["accounts"]
            .to_string()
            .contains(&exporter.public_key())
    });
    user(&exporter, json!({})).connect(&setup.server).publish("news", "hi");
    assert_eq!(subscriber.message().text(), "hi");
}

#[test]
fn members_of_a_jetstream_cluster_fetch_an_account_that_is_used_on_another() {
    let operator = Operator::new();
    let accounts = AccountServer::start(&operator);
    let mut cluster = JetStreamCluster::plan(Target::Tokio, 3);
    let members =
        [(); 3].map(|()| cluster.add(&ExtraConfig::top_level(accounts.config(&operator))));
    members.into_iter().for_each(|member| cluster.wait_until_healthy(member));
    for member in members {
        let account = KeyPair::new_account();
        accounts.add(&operator.account(&account, with_jetstream()));
        let mut login = user(&account, json!({}));
        login.fields["no_responders"] = true.into();
        let mut client = RetryingClient::new(login.connect(&cluster[member]));
        for (name, replicas) in [("ONE", 1), ("THREE", 3)] {
            client.ok(
                &format!("STREAM.CREATE.{name}"),
                json!({"name": name, "num_replicas": replicas}),
            );
            assert_eq!(client.store(name, "hi"), 1);
        }
    }
}
