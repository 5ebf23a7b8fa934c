//! Auth callout, with the test as the service.

use std::io::{Read, Write};
use std::net::TcpStream;

use async_nats::ConnectOptions;
use natsd_e2e::issuing::{Operator, claims_of, issue, now, user_jwt};
use natsd_e2e::{Client, Process, Target, on_every_runtime, on_every_server};
use nkeys::{KeyPair, XKey};
use serde_json::{Value, json};

use crate::issuing::{Administer, user};
use crate::{Login, expect_end, expect_publish_rights, expect_violation, round_trip};

on_every_server!(
    service_decides_the_account_and_permissions,
    official_client_logs_in_through_the_service,
    unsound_response_admits_nobody,
    silent_service_admits_nobody,
    request_and_response_may_be_encrypted,
    users_outside_the_allowed_accounts_log_in_by_themselves,
    operators_service_places_users_only_where_allowed,
);
on_every_runtime!(
    vouched_user_stays_until_the_issuer_changes,
    limits_in_the_services_jwt_apply,
    trace_leaves_the_request_out
);

pub(crate) struct Service<S = TcpStream> {
    client: Client<S>,
    issuer: KeyPair,
    xkey: Option<XKey>,
}

pub(crate) struct Request {
    pub(crate) claims: Value,
    reply: String,
}

impl Request {
    fn user_key(&self) -> &str {
        self.claims["nats"]["user_nkey"].as_str().unwrap()
    }
}

impl<S: Read + Write> Service<S> {
    pub(crate) fn new(mut client: Client<S>, issuer: KeyPair) -> Self {
        client.subscribe("$SYS.REQ.USER.AUTH 1");
        Self { client, issuer, xkey: None }
    }

    pub(crate) fn request(&mut self) -> Request {
        let message = self.client.message();
        let jwt = match &self.xkey {
            Some(own) => {
                let theirs = message.headers.split_once("Nats-Server-Xkey: ").unwrap().1.trim();
                own.open(&message.payload, &XKey::from_public_key(theirs).unwrap()).unwrap()
            }
            None => message.payload,
        };
        Request { claims: claims_of(str::from_utf8(&jwt).unwrap()), reply: message.reply.unwrap() }
    }

    fn respond(&mut self, request: &Request, changes: Value) {
        let server = &request.claims["nats"]["server_id"];
        let usual =
            json!({"aud": server["id"], "nats": {"type": "authorization_response", "version": 2}});
        let mut payload = issue(&self.issuer, request.user_key(), usual, changes).into_bytes();
        if let Some(own) = &self.xkey {
            payload = own
                .seal(&payload, &XKey::from_public_key(server["xkey"].as_str().unwrap()).unwrap())
                .unwrap();
        }
        self.client.publish(&request.reply, payload);
    }

    /// Answers the next request with a user JWT from `issuer`.
    fn grant_by(&mut self, issuer: &KeyPair, claims: Value) -> Request {
        let request = self.request();
        self.respond(
            &request,
            json!({"nats": {"jwt": user_jwt(issuer, request.user_key(), claims)}}),
        );
        request
    }

    fn grant(&mut self, claims: Value) -> Request {
        self.grant_by(&self.issuer.clone(), claims)
    }
}

fn config(issuer: &KeyPair, callout: &str, timeout: &str) -> String {
    format!(
        "accounts {{ AUTH {{ users: [{{user: auth, password: pw}}] }}, APP {{}}, OPS {{ users: [{{user: ops, password: pw}}] }} }}
         authorization {{ {timeout}
           auth_callout {{ issuer: {}, account: AUTH, auth_users: [auth], {callout} }} }}",
        issuer.public_key()
    )
}

fn serve(target: Target, callout: &str) -> (Process, Service) {
    let issuer = KeyPair::new_account();
    let server = target.config(config(&issuer, callout, "")).start();
    let service = Service::new(Login::password("auth", "pw").enter(&server), issuer);
    (server, service)
}

fn service_decides_the_account_and_permissions(target: Target) {
    let (server, mut service) = serve(target, "");
    let mut client =
        Login::of(json!({"user": "ann", "pass": "s3cret", "name": "app", "protocol": 1}))
            .attempt(&server);
    client.send("PING\r\n");
    let Request { claims, .. } =
        service.grant(json!({"aud": "APP", "nats": {"pub": {"allow": ["a"]}}}));
    client.expect("PONG\r\n");
    assert_eq!(client.info()["remote_account"], "APP");
    expect_publish_rights(&mut client, "a", "b");

    let nats = &claims["nats"];
    assert_eq!(claims["aud"], "nats-authorization-request");
    assert_eq!(
        (&claims["sub"], &claims["iss"]),
        (&json!(service.issuer.public_key()), &nats["server_id"]["id"])
    );
    assert_eq!(
        nats["connect_opts"],
        json!({"user": "ann", "pass": "s3cret", "name": "app", "protocol": 1})
    );
    let id = &nats["client_info"]["id"];
    let expected = json!({"host": "127.0.0.1", "id": id, "user": "ann", "name": "app", "kind": "Client", "type": "nats"});
    assert_eq!(nats["client_info"], expected);

    expect_publish_rights(&mut service.client, "a", "$SYS.REQ.USER.AUTH");
    Login::password("auth", "wrong").is_refused(&server);
}

async fn official_client_logs_in_through_the_service(target: Target) {
    let (server, mut service) = serve(target, "");
    let deciding = std::thread::spawn(move || (service.grant(json!({"aud": "APP"})), service));
    round_trip(&server, ConnectOptions::with_token("ticket".into())).await;
    assert_eq!(deciding.join().unwrap().0.claims["nats"]["connect_opts"]["auth_token"], "ticket");
}

fn unsound_response_admits_nobody(target: Target) {
    let (server, mut service) = serve(target, "");
    let (issuer, stranger) = (service.issuer.clone(), KeyPair::new_account());
    let earlier = KeyPair::new_user().public_key();
    let for_app = |issuer, key: &str| user_jwt(issuer, key, json!({"aud": "APP"}));
    let with = |jwt: String| json!({"nats": {"jwt": jwt}});
    let responses: [&dyn Fn(&str) -> Value; 8] = [
        &|_| json!({"nats": {"error": "no"}}),
        &|_| with("junk".into()),
        &|_| with(for_app(&issuer, &earlier)),
        &|key| with(for_app(&stranger, key)),
        &|key| with(user_jwt(&issuer, key, json!({"aud": "NOWHERE"}))),
        &|key| with(user_jwt(&issuer, key, json!({"aud": "APP", "exp": now() - 10}))),
        &|key| json!({"sub": earlier, "nats": {"jwt": for_app(&issuer, key)}}),
        &|key| json!({"aud": KeyPair::new_server().public_key(), "nats": {"jwt": for_app(&issuer, key)}}),
    ];
    for response in responses {
        // Its right password does not help: the service has the say.
        let mut client = Login::password("ops", "pw").attempt(&server);
        let request = service.request();
        service.respond(&request, response(request.user_key()));
        expect_violation(&mut client);
    }
}

fn silent_service_admits_nobody(target: Target) {
    let server = target.config(config(&KeyPair::new_account(), "", "timeout: 3")).start();
    Login::password("ops", "pw").is_refused(&server);
}

fn request_and_response_may_be_encrypted(target: Target) {
    let xkey = XKey::new();
    let (server, mut service) = serve(target, &format!("xkey: {}", xkey.public_key()));
    service.xkey = Some(xkey);
    let mut client = Login::password("ann", "s3cret").attempt(&server);
    assert_eq!(
        service.grant(json!({"aud": "APP"})).claims["nats"]["connect_opts"]["pass"],
        "s3cret"
    );
    client.barrier();
}

fn users_outside_the_allowed_accounts_log_in_by_themselves(target: Target) {
    let (server, mut service) = serve(target, "allowed_accounts: [APP]");
    Login::password("ops", "pw").enter(&server);
    let mut client = Login::password("ann", "").attempt(&server);
    assert_eq!(service.grant(json!({"aud": "APP"})).claims["nats"]["connect_opts"]["user"], "ann");
    client.barrier();
}

fn vouched_user_stays_until_the_issuer_changes(target: Target) {
    let (server, mut service) = serve(target, "");
    let mut client = Login::password("ann", "").attempt(&server);
    service.grant(json!({"aud": "APP"}));
    client.barrier();
    server.reload(config(&service.issuer, "", "timeout: 31"));
    client.barrier();
    server.reload(config(&KeyPair::new_account(), "", ""));
    expect_violation(&mut client);
}

fn limits_in_the_services_jwt_apply(target: Target) {
    let (server, mut service) = serve(target, "");
    let mut far = Login::password("ann", "").attempt(&server);
    service.grant(json!({"aud": "APP", "nats": {"src": ["192.0.2.0/24"]}}));
    expect_violation(&mut far);
    let mut client = Login::password("ann", "").attempt(&server);
    service.grant(json!({"aud": "APP", "nats": {"subs": 0, "payload": 1}}));
    client.subscribe("a 1");
    client.publish("a", "12");
    expect_end(&mut client, "Maximum Payload Violation");
}

fn operators_service_places_users_only_where_allowed(target: Target) {
    let operator = Operator::new();
    let [auth, app, other] = [(); 3].map(|()| KeyPair::new_account());
    let own = user(&auth, json!({}));
    let callout = json!({"auth_users": [own.key.as_ref().unwrap().public_key()], "allowed_accounts": [app.public_key()]});
    let accounts = [
        (&auth, json!({"nats": {"authorization": callout}})),
        (&app, json!({})),
        (&other, json!({})),
    ];
    let server =
        operator.start(target, &accounts.map(|(key, claims)| operator.account(key, claims)));
    let mut service = Service::new(own.enter(&server), auth.clone());
    let sentinel = user(&auth, json!({"nats": {"pub": {"deny": [">"]}}}));

    let mut misplaced = sentinel.attempt(&server);
    service.grant_by(&other, json!({}));
    expect_violation(&mut misplaced);

    let mut client = sentinel.attempt(&server);
    let request = service.grant_by(&app, json!({"nats": {"pub": {"allow": ["a"]}}}));
    assert_eq!(request.claims["nats"]["connect_opts"]["jwt"], sentinel.fields["jwt"]);
    expect_publish_rights(&mut client, "a", "b");
    operator.update(&server, &app, json!({"nats": {"revocations": {request.user_key(): now()}}}));
    expect_end(&mut client, "User Authentication Revoked");
}

fn trace_leaves_the_request_out(target: Target) {
    let issuer = KeyPair::new_account();
    let server = target.config(config(&issuer, "", "")).args(["-V"]).start();
    let mut service = Service::new(Login::password("auth", "pw").enter(&server), issuer);
    let _client = Login::password("ann", "s3cret").attempt(&server);
    let request = service.client.message();
    server.wait_for_log("MSG_PAYLOAD");
    assert!(!server.log().contains(request.text()));
}
