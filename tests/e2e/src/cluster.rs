//! A JetStream cluster of real server processes.

use std::fs;
use std::ops::Index;
use std::path::PathBuf;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::wait::poll;
use crate::{Api, Launch, Process, RetryingClient, Target, eventually, free_port};

/// What a member's configuration file has besides the usual cluster settings.
#[derive(Debug, Clone, Default)]
pub struct ExtraConfig {
    /// Text at the top level of the file.
    pub top_level: String,
    /// Text inside the `jetstream` block.
    pub jetstream: String,
    /// Text inside the `cluster` block.
    pub cluster: String,
}

impl ExtraConfig {
    /// Only text at the top level.
    pub fn top_level(text: impl Into<String>) -> Self {
        Self { top_level: text.into(), ..Self::default() }
    }

    /// Only text inside the `jetstream` block.
    pub fn jetstream(text: impl Into<String>) -> Self {
        Self { jetstream: text.into(), ..Self::default() }
    }

    /// The system account with the user `sys`, and the JetStream account `A` with the user `a`.
    /// Both passwords are `p`. A client without credentials is `a`.
    pub fn with_system_account() -> Self {
        Self::top_level(
            "accounts {
                SYS { users: [{user: sys, password: p}] }
                A { jetstream: enabled, users: [{user: a, password: p}] }
            }
            system_account: SYS, no_auth_user: a",
        )
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Running,
    Paused,
    Down,
}

#[derive(Debug)]
struct Member {
    process: Process,
    state: State,
}

/// The servers `n0`, `n1` and so on of the cluster `c`, each with a monitoring port and with its
/// store under `data`. `cluster[1]` is the process of `n1`.
///
/// The methods that ask the cluster a question connect without credentials, so a configuration
/// with accounts needs a `no_auth_user` whose account has JetStream.
#[derive(Debug)]
pub struct JetStreamCluster {
    target: Target,
    /// The route ports that each member's configuration lists.
    route_ports: Vec<u16>,
    members: Vec<Member>,
}

impl JetStreamCluster {
    /// Starts `size` members, and waits until the cluster is ready.
    #[track_caller]
    pub fn start(target: Target, size: usize) -> Self {
        Self::start_with(target, size, |_| ExtraConfig::default())
    }

    /// Like [`Self::start`], with the configuration that `extra` returns for each member's index.
    #[track_caller]
    pub fn start_with(target: Target, size: usize, extra: impl Fn(usize) -> ExtraConfig) -> Self {
        let mut cluster = Self::plan(target, size);
        for member in 0..size {
            cluster.add(&extra(member));
        }
        cluster.wait_until_ready();
        cluster
    }

    /// Reserves the route ports of `size` members, and starts none.
    pub fn plan(target: Target, size: usize) -> Self {
        Self { target, route_ports: (0..size).map(|_| free_port()).collect(), members: Vec::new() }
    }

    /// Starts the next member, which may be one more than planned, and returns its index. Does not
    /// wait for the cluster.
    #[track_caller]
    pub fn add(&mut self, extra: &ExtraConfig) -> usize {
        self.add_from(self.target.launch(), extra)
    }

    /// Like [`Self::add`], from a `launch` that has files or flags but no configuration.
    #[track_caller]
    pub fn add_from(&mut self, launch: Launch, extra: &ExtraConfig) -> usize {
        let member = self.members.len();
        if member == self.route_ports.len() {
            self.route_ports.push(free_port());
        }
        let process = launch.config(self.config(member, extra)).start();
        self.members.push(Member { process, state: State::Running });
        member
    }

    /// The text of a member's configuration file.
    pub fn config(&self, member: usize, extra: &ExtraConfig) -> String {
        let ExtraConfig { top_level, jetstream, cluster } = extra;
        let (name, port) = (Self::name(member), self.route_ports[member]);
        let routes: Vec<_> =
            self.route_ports.iter().map(|port| format!("nats://127.0.0.1:{port}")).collect();
        format!(
            "server_name: {name}, http: '127.0.0.1:-1'
            jetstream {{ store_dir: data\n{jetstream}\n}}
            cluster {{ name: c, listen: '127.0.0.1:{port}', routes: {routes:?}\n{cluster}\n}}
            {top_level}"
        )
    }

    /// A member's `server_name`.
    pub fn name(member: usize) -> String {
        format!("n{member}")
    }

    /// The index of the member whose `server_name` is the JSON string `name`.
    pub fn index_of(name: &Value) -> Option<usize> {
        name.as_str()?.strip_prefix('n')?.parse().ok()
    }

    /// The members that are neither down nor paused.
    pub fn running(&self) -> Vec<usize> {
        (0..self.members.len()).filter(|&it| self.members[it].state == State::Running).collect()
    }

    /// The running members other than `member`.
    pub fn others(&self, member: usize) -> Vec<usize> {
        self.running().into_iter().filter(|&other| other != member).collect()
    }

    /// The client URLs of all members.
    pub fn urls(&self) -> Vec<String> {
        self.members.iter().map(|member| member.process.url()).collect()
    }

    /// The folder that holds a member's JetStream files.
    pub fn store_dir(&self, member: usize) -> PathBuf {
        self[member].path("data")
    }

    /// A connection to `member` that repeats requests until they are answered.
    #[track_caller]
    pub fn client(&self, member: usize) -> RetryingClient {
        RetryingClient::new(self[member].client())
    }

    /// Waits until a member's `/healthz` answers 200.
    #[track_caller]
    pub fn wait_until_healthy(&self, member: usize) {
        let mut last = None;
        let healthy =
            poll(|| (last.insert(self[member].get("/healthz")).status == 200).then_some(()));
        assert!(healthy.is_some(), "{} stays unhealthy: {last:?}", Self::name(member));
    }

    /// Waits until each running member is healthy and answers JetStream requests.
    #[track_caller]
    pub fn wait_until_ready(&self) {
        for member in self.running() {
            self.wait_until_healthy(member);
            self.client(member).request("$JS.API.INFO", &[], "");
        }
        if self.target == Target::Reference {
            // The Go server is healthy before its meta leader can place streams on every member.
            eventually("the meta leader knows every member", || self.has_all_members());
        }
    }

    /// Whether a meta leader lists every running member as current.
    pub fn has_all_members(&self) -> bool {
        let running = self.running();
        running.iter().any(|&member| {
            let jsz = self[member].get("/jsz").json();
            let replicas = jsz["meta_cluster"]["replicas"].as_array().into_iter().flatten();
            replicas.filter(|it| it["current"] == true).count() + 1 >= running.len()
        })
    }

    /// Creates a stream with three replicas on the subjects `<name in lower case>.>`, unless
    /// `settings` has other `num_replicas` or `subjects`, or a `mirror`. Returns the leader.
    #[track_caller]
    pub fn create_stream(&self, name: &str, settings: Value) -> usize {
        let mut config = json!({"name": name, "num_replicas": 3});
        if settings["mirror"].is_null() {
            config["subjects"] = json!([format!("{}.>", name.to_lowercase())]);
        }
        for (key, value) in settings.as_object().expect("the settings are an object") {
            config[key] = value.clone();
        }
        let mut client = self.client(self.running()[0]);
        let mut reply = Value::Null;
        // A member that has only just connected may count as offline for placement.
        poll(|| {
            reply = client.call(&format!("STREAM.CREATE.{name}"), config.clone());
            (reply["error"]["err_code"] != 10005).then_some(())
        });
        assert_eq!(reply["error"], Value::Null, "cannot create {name}");
        self.leader(name)
    }

    /// Waits until a running member leads `stream`, and returns that member.
    #[track_caller]
    pub fn leader(&self, stream: &str) -> usize {
        let info = self.wait_for_info(stream, "has a running leader", |_| true);
        Self::index_of(&info["cluster"]["leader"]).expect("the leader was checked")
    }

    /// A running member that does not lead `stream`.
    #[track_caller]
    pub fn follower(&self, stream: &str) -> usize {
        self.others(self.leader(stream))[0]
    }

    /// Waits until `stream` has as many replicas as configured, all current. Returns its info.
    #[track_caller]
    pub fn wait_until_current(&self, stream: &str) -> Value {
        self.wait_for_info(stream, "has only current replicas", |info| {
            let followers = info["cluster"]["replicas"].as_array().map_or(&[][..], Vec::as_slice);
            info["config"]["num_replicas"] == followers.len() + 1
                && info["cluster"]["desired"].is_null()
                && followers.iter().all(|it| it["current"] == true && it["lag"].is_null())
        })
    }

    /// Asks the leader of `stream` to step down until `member` leads it.
    #[track_caller]
    pub fn move_leader(&self, stream: &str, member: usize) {
        let subject = format!("$JS.API.STREAM.LEADER.STEPDOWN.{stream}");
        let request = json!({"placement": {"preferred": Self::name(member)}}).to_string();
        let mut client = self.client(member);
        eventually(&format!("{} leads {stream}", Self::name(member)), || {
            let leads = self.leader(stream) == member;
            if !leads {
                client.try_request(&subject, &[], &request);
            }
            leads
        });
    }

    #[track_caller]
    fn wait_for_info(&self, stream: &str, what: &str, accept: impl Fn(&Value) -> bool) -> Value {
        let (running, subject) = (self.running(), format!("$JS.API.STREAM.INFO.{stream}"));
        let mut client = self.client(running[0]);
        let mut info = Value::Null;
        let found = poll(|| {
            info = client.try_request(&subject, &[], "")?.json();
            let leader = Self::index_of(&info["cluster"]["leader"])?;
            (running.contains(&leader) && accept(&info)).then_some(())
        });
        assert!(found.is_some(), "timed out waiting until {stream} {what}: {info}");
        info
    }

    /// Ends a member with SIGKILL.
    pub fn kill(&mut self, member: usize) {
        self.set_state(member, State::Down).kill();
    }

    /// Ends a member with SIGTERM, and waits until it has exited.
    #[track_caller]
    pub fn stop(&mut self, member: usize) {
        self.set_state(member, State::Down).stop();
    }

    /// Puts a member in lame duck mode, and waits until it has exited. A member with clients exits
    /// only when they have left, or after its `lame_duck_grace_period`.
    #[track_caller]
    pub fn lame_duck(&mut self, member: usize) {
        let process = self.set_state(member, State::Down);
        process.signal(Signal::USR2);
        assert!(process.wait().success(), "lame duck mode ended with an error");
    }

    /// Freezes a member with SIGSTOP. Its sockets stay open.
    pub fn pause(&mut self, member: usize) {
        self.set_state(member, State::Paused).pause();
    }

    /// Continues a paused member with SIGCONT.
    pub fn resume(&mut self, member: usize) {
        self.set_state(member, State::Running).signal(Signal::CONT);
    }

    /// Kills a member if it still runs, and starts it with the same ports and store. Does not wait
    /// for the cluster.
    #[track_caller]
    pub fn restart(&mut self, member: usize) {
        self.set_state(member, State::Running).restart();
    }

    /// Makes each member run `target` from its next [`restart`](Self::restart) on.
    pub fn switch_to(&mut self, target: Target) {
        self.target = target;
        self.members.iter_mut().for_each(|member| member.process.switch_to(target));
    }

    /// Kills a member if it still runs, and deletes its store.
    pub fn wipe(&mut self, member: usize) {
        self.kill(member);
        fs::remove_dir_all(self.store_dir(member)).expect("the store is deleted");
    }

    fn set_state(&mut self, member: usize, state: State) -> &mut Process {
        self.members[member].state = state;
        &mut self.members[member].process
    }
}

impl Index<usize> for JetStreamCluster {
    type Output = Process;

    fn index(&self, member: usize) -> &Process {
        &self.members[member].process
    }
}
