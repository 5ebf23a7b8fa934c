//! Auth callout, with the test acting as the callout service.

use std::io::{Read, Write};
use std::net::TcpStream;

use async_nats::ConnectOptions;
use natsd_e2e::jwt::{Operator, claims_of, issue, now, user_jwt};
use natsd_e2e::{Client, Process, Target, on_every_runtime, on_every_server};
use nkeys::{KeyPair, XKey};
use serde_json::{Value, json};

use crate::jwt_users::{OperatorAdmin, user};
use crate::{
    Login, expect_auth_violation, expect_error_and_close, expect_publish_permissions, round_trip,
};

on_every_server!(
    callout_sets_account_and_permissions,
    official_client_authenticates_through_callout,
    invalid_callout_response_rejects_client,
    callout_timeout_rejects_client,
    callout_request_and_response_are_encrypted_with_xkey,
    users_outside_allowed_accounts_bypass_callout,
    operator_mode_callout_assigns_only_allowed_accounts,
);
on_every_runtime!(
    callout_user_survives_reload_unless_issuer_changes,
    limits_in_callout_user_jwt_are_enforced,
    trace_log_omits_callout_request_payload
);

pub(crate) struct CalloutService<S = TcpStream> {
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

impl<S: Read + Write> CalloutService<S> {
    pub(crate) fn new(mut client: Client<S>, issuer: KeyPair) -> Self {
        client.subscribe("$SYS.REQ.USER.AUTH 1");
        Self { client, issuer, xkey: None }
    }

    pub(crate) fn request(&mut self) -> Request {
        let message = self.client.message();
        let jwt = match &self.xkey {
            Some(own) => {
                let server_xkey =
                    message.headers.split_once("Nats-Server-Xkey: ").unwrap().1.trim();
                own.open(&message.payload, &XKey::from_public_key(server_xkey).unwrap()).unwrap()
            }
            None => message.payload,
        };
        Request { claims: claims_of(str::from_utf8(&jwt).unwrap()), reply: message.reply.unwrap() }
    }

    fn respond(&mut self, request: &Request, overrides: Value) {
        let server = &request.claims["nats"]["server_id"];
        let defaults =
            json!({"aud": server["id"], "nats": {"type": "authorization_response", "version": 2}});
        let mut payload = issue(&self.issuer, request.user_key(), defaults, overrides).into_bytes();
        if let Some(own) = &self.xkey {
            payload = own
                .seal(&payload, &XKey::from_public_key(server["xkey"].as_str().unwrap()).unwrap())
                .unwrap();
        }
        self.client.publish(&request.reply, payload);
    }

    /// Responds to the next request with a user JWT signed by `issuer`.
    fn grant_signed_by(&mut self, issuer: &KeyPair, claims: Value) -> Request {
        let request = self.request();
        self.respond(
            &request,
            json!({"nats": {"jwt": user_jwt(issuer, request.user_key(), claims)}}),
        );
        request
    }

    pub(crate) fn grant(&mut self, claims: Value) -> Request {
        self.grant_signed_by(&self.issuer.clone(), claims)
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

fn start(target: Target, callout: &str) -> (Process, CalloutService) {
    let issuer = KeyPair::new_account();
    let server = target.config(config(&issuer, callout, "")).start();
    let service = CalloutService::new(Login::password("auth", "pw").connect(&server), issuer);
    (server, service)
}

fn callout_sets_account_and_permissions(target: Target) {
    let (server, mut service) = start(target, "");
    let mut client =
        Login::new(json!({"user": "ann", "pass": "s3cret", "name": "app", "protocol": 1}))
            .send_connect(&server);
    client.send("PING\r\n");
    let Request { claims, .. } =
        service.grant(json!({"aud": "APP", "nats": {"pub": {"allow": ["a"]}}}));
    client.expect("PONG\r\n");
    assert_eq!(client.info()["remote_account"], "APP");
    expect_publish_permissions(&mut client, "a", "b");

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

    expect_publish_permissions(&mut service.client, "a", "$SYS.REQ.USER.AUTH");
    Login::password("auth", "wrong").expect_rejected(&server);
}

async fn official_client_authenticates_through_callout(target: Target) {
    let (server, mut service) = start(target, "");
    let responder = std::thread::spawn(move || (service.grant(json!({"aud": "APP"})), service));
    round_trip(&server, ConnectOptions::with_token("ticket".into())).await;
    assert_eq!(responder.join().unwrap().0.claims["nats"]["connect_opts"]["auth_token"], "ticket");
}

fn invalid_callout_response_rejects_client(target: Target) {
    let (server, mut service) = start(target, "");
    let (issuer, unknown_issuer) = (service.issuer.clone(), KeyPair::new_account());
    let other_user_key = KeyPair::new_user().public_key();
    let for_app = |issuer, key: &str| user_jwt(issuer, key, json!({"aud": "APP"}));
    let with = |jwt: String| json!({"nats": {"jwt": jwt}});
    let responses: [&dyn Fn(&str) -> Value; 8] = [
        &|_| json!({"nats": {"error": "no"}}),
        &|_| with("junk".into()),
        &|_| with(for_app(&issuer, &other_user_key)),
        &|key| with(for_app(&unknown_issuer, key)),
        &|key| with(user_jwt(&issuer, key, json!({"aud": "NOWHERE"}))),
        &|key| with(user_jwt(&issuer, key, json!({"aud": "APP", "exp": now() - 10}))),
        &|key| json!({"sub": other_user_key, "nats": {"jwt": for_app(&issuer, key)}}),
        &|key| json!({"aud": KeyPair::new_server().public_key(), "nats": {"jwt": for_app(&issuer, key)}}),
    ];
    for response in responses {
        // The password is correct, but the callout's response decides.
        let mut client = Login::password("ops", "pw").send_connect(&server);
        let request = service.request();
        service.respond(&request, response(request.user_key()));
        expect_auth_violation(&mut client);
    }
}

fn callout_timeout_rejects_client(target: Target) {
    let server = target.config(config(&KeyPair::new_account(), "", "timeout: 3")).start();
    Login::password("ops", "pw").expect_rejected(&server);
}

fn callout_request_and_response_are_encrypted_with_xkey(target: Target) {
    let xkey = XKey::new();
    let (server, mut service) = start(target, &format!("xkey: {}", xkey.public_key()));
    service.xkey = Some(xkey);
    let mut client = Login::password("ann", "s3cret").send_connect(&server);
    assert_eq!(
        service.grant(json!({"aud": "APP"})).claims["nats"]["connect_opts"]["pass"],
        "s3cret"
    );
    client.barrier();
}

fn users_outside_allowed_accounts_bypass_callout(target: Target) {
    let (server, mut service) = start(target, "allowed_accounts: [APP]");
    Login::password("ops", "pw").connect(&server);
    let mut client = Login::password("ann", "").send_connect(&server);
    assert_eq!(service.grant(json!({"aud": "APP"})).claims["nats"]["connect_opts"]["user"], "ann");
    client.barrier();
}

fn callout_user_survives_reload_unless_issuer_changes(target: Target) {
    let (server, mut service) = start(target, "");
    let mut client = Login::password("ann", "").send_connect(&server);
    service.grant(json!({"aud": "APP"}));
    client.barrier();
    server.reload(config(&service.issuer, "", "timeout: 31"));
    client.barrier();
    server.reload(config(&KeyPair::new_account(), "", ""));
    expect_auth_violation(&mut client);
}

fn limits_in_callout_user_jwt_are_enforced(target: Target) {
    let (server, mut service) = start(target, "");
    let mut wrong_source = Login::password("ann", "").send_connect(&server);
    service.grant(json!({"aud": "APP", "nats": {"src": ["192.0.2.0/24"]}}));
    expect_auth_violation(&mut wrong_source);
    let mut client = Login::password("ann", "").send_connect(&server);
    service.grant(json!({"aud": "APP", "nats": {"subs": 0, "payload": 1}}));
    client.subscribe("a 1");
    client.publish("a", "12");
    expect_error_and_close(&mut client, "Maximum Payload Violation");
}

fn operator_mode_callout_assigns_only_allowed_accounts(target: Target) {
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
    let mut service = CalloutService::new(own.connect(&server), auth.clone());
    let sentinel = user(&auth, json!({"nats": {"pub": {"deny": [">"]}}}));

    let mut wrong_account = sentinel.send_connect(&server);
    service.grant_signed_by(&other, json!({}));
    expect_auth_violation(&mut wrong_account);

    let mut client = sentinel.send_connect(&server);
    let request = service.grant_signed_by(&app, json!({"nats": {"pub": {"allow": ["a"]}}}));
    assert_eq!(request.claims["nats"]["connect_opts"]["jwt"], sentinel.fields["jwt"]);
    expect_publish_permissions(&mut client, "a", "b");
    operator.update(&server, &app, json!({"nats": {"revocations": {request.user_key(): now()}}}));
    expect_error_and_close(&mut client, "User Authentication Revoked");
}

fn trace_log_omits_callout_request_payload(target: Target) {
    let issuer = KeyPair::new_account();
    let server = target.config(config(&issuer, "", "")).args(["-V"]).start();
    let mut service = CalloutService::new(Login::password("auth", "pw").connect(&server), issuer);
    let _client = Login::password("ann", "s3cret").send_connect(&server);
    let request = service.client.message();
    server.wait_for_log("MSG_PAYLOAD");
    assert!(!server.log().contains(request.text()));
}
