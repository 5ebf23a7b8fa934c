//! The single-threaded server checks hashed passwords and signatures in jobs, and pauses the
//! client's input meanwhile.

use std::time::Duration;

use nats_core::{ConnectionId, Server, Task, Time};

const CONFIG: &str =
    "authorization { token: '$2a$04$fEKgzQ57wul1wA.VD0kN2Oxbp9DJcu.8tuFp1eij.ln.4dqmJ/NXu' }";
const NOW: Time = Time::UNIX_EPOCH;
const AUTH_ERROR: &[u8] = b"-ERR 'Authorization Violation'\r\n";

fn server() -> Server {
    Server::new(CONFIG.parse().unwrap(), [1; 32], NOW).unwrap()
}

fn log_in(server: &mut Server, token: &str) -> ConnectionId {
    let id = server.accept(None, NOW);
    server.take_output(id, NOW);
    server.handle_input(
        id,
        format!("CONNECT {{\"auth_token\":\"{token}\"}}\r\nPING\r\n").as_bytes(),
        NOW,
    );
    id
}

/// Runs all jobs, asserts that only one is outstanding at a time, and returns their number.
fn run_jobs(server: &mut Server) -> usize {
    let mut count = 0;
    while let Some(job) = server.poll_job() {
        assert!(server.poll_job().is_none());
        let Task::Compute(check) = job.task else { panic!("{job:?}") };
        server.handle_outcome(job.id, check.run(), NOW);
        count += 1;
    }
    count
}

#[test]
fn clients_with_the_same_secret_share_one_check() {
    let mut server = server();
    let clients = ["s3cret", "wrong", "s3cret", "wrong"].map(|token| log_in(&mut server, token));
    assert!(
        clients.iter().all(|&id| !server.wants_input(id) && server.take_output(id, NOW).is_empty())
    );
    assert_eq!(run_jobs(&mut server), 2);
    let admitted = b"+OK\r\nPONG\r\n";
    assert_eq!(
        clients.map(|id| server.take_output(id, NOW)),
        [admitted, AUTH_ERROR, admitted, AUTH_ERROR]
    );
}

#[test]
fn queued_check_times_out() {
    let mut server = server();
    let [first, second] = ["s3cret", "wrong"].map(|token| log_in(&mut server, token));
    let deadline = server.poll_timeout().unwrap();
    assert_eq!(deadline, NOW + Duration::from_secs(30));
    server.handle_timeout(deadline);
    assert_eq!(server.take_output(second, deadline), AUTH_ERROR);
    assert_eq!(run_jobs(&mut server), 1);
    assert!(server.wants_input(first));
}

#[test]
fn signature_check_does_not_wait_for_password_hashing() {
    let hash = CONFIG.split('\'').nth(1).unwrap();
    let key = "UAAACAQDAQCQMBYIBEFAWDANBYHRAEISCMKBKFQXDAMRUGY4DUPB63NN";
    let users = format!("[{{ user: ann, password: '{hash}' }}, {{ nkey: {key} }}]");
    let options = format!("authorization {{ users: {users} }}").parse().unwrap();
    let mut server = Server::new(options, [1; 32], NOW).unwrap();
    let logins = [r#""user":"ann","pass":"s3cret""#, &format!(r#""nkey":"{key}","sig":"AAAA""#)];
    let [(ann, _slow), (bad_signer, job)] = logins.map(|login| {
        let id = server.accept(None, NOW);
        server.take_output(id, NOW);
        server.handle_input(id, format!("CONNECT {{{login}}}\r\n").as_bytes(), NOW);
        (id, server.poll_job().unwrap())
    });
    assert_eq!(server.take_output(bad_signer, NOW), b"");

    let Task::Compute(check) = job.task else { panic!("{job:?}") };
    server.handle_outcome(job.id, check.run(), NOW);
    assert_eq!(server.take_output(bad_signer, NOW), AUTH_ERROR);
    assert!(server.is_open(ann) && !server.wants_input(ann));
}

#[test]
fn reload_with_a_new_hash_checks_connected_clients_again() {
    let mut server = server();
    let client = log_in(&mut server, "s3cret");
    run_jobs(&mut server);
    server.take_output(client, NOW);
    server.reload(&CONFIG.replace("NXu", "NYu").parse().unwrap(), NOW).unwrap();
    assert_eq!(run_jobs(&mut server), 1);
    assert_eq!(server.take_output(client, NOW), AUTH_ERROR);
}
