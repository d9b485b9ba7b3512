//! A server that is started as inetd would start it.

use std::net::TcpListener;
use std::os::fd::OwnedFd;

use crate::support::process::wait;
use crate::support::*;

#[test]
fn it_tells_the_client_and_the_operator_and_exits() {
    only_procura!("runs from inetd");
    let site = Site::new();
    site.configure(OPEN);
    for (line, stderr_is_the_socket) in
        [("myproxy-server", true), ("myproxy-server", false), ("procura serve", false)]
    {
        let inetd = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = Client::new(inetd.local_addr().unwrap(), None);
        let asking = std::thread::spawn(move || client.ask(Request::get("u")));
        let (socket, mut words) = (OwnedFd::from(inetd.accept().unwrap().0), line.split(' '));
        let copy = || socket.try_clone().unwrap();
        let stderr = if stderr_is_the_socket {
            copy()
        } else {
            std::fs::File::create(site.path("stderr")).unwrap().into()
        };
        let mut command = site.command(words.next().unwrap());
        command.args(words).args([
            "-c",
            "server.config",
            "-s",
            "store",
            "-l",
            "127.0.0.1",
            "-p",
            "0",
        ]);
        let mut server = command.stdin(copy()).stdout(copy()).stderr(stderr).spawn().unwrap();
        drop((command, socket));

        asking.join().unwrap().refused_for("must start it as a service");
        assert_eq!(wait(&mut server).code(), Some(1));
        assert!(!site.path("store").exists());
        if !stderr_is_the_socket {
            assert!(
                std::fs::read_to_string(site.path("stderr"))
                    .unwrap()
                    .contains("remove myproxy from inetd")
            );
        }
    }
}
