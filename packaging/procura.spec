# scripts/build-rpm builds this. Paths are written out where scripts/stage and the units fix them.

# The binary has no debugging information to split off.
%global debug_package %{nil}

Name:           procura
Version:        0.1.0
Release:        1%{?dist}
Summary:        Credential repository for X.509 proxies that replaces MyProxy
# The owner has not chosen one yet.
License:        LicenseRef-None
Source0:        procura-%{version}.tar.gz

# The built-in OpenSSL needs perl. With Rust from rustup, give rpmbuild --nodeps.
BuildRequires:  cargo >= 1.95
BuildRequires:  gcc
BuildRequires:  make
BuildRequires:  perl-core
Requires:       systemd
Requires(pre):  shadow-utils

# EPEL's admin package needs its own server, and has three of our programs' names.
Provides:       myproxy-server = 6.3
Provides:       myproxy-admin = 6.3
Obsoletes:      myproxy-server < 6.3
Obsoletes:      myproxy-admin < 6.3

%description
Procura stores X.509 credentials and issues short-lived proxy certificates
from them. It serves MyProxy's clients and reads MyProxy's configuration.

%prep
%setup -q

%build
cargo build --release --locked

%install
scripts/stage "${CARGO_TARGET_DIR:-target}/release/procura" %{buildroot}
strip %{buildroot}/usr/bin/procura
gzip -9n %{buildroot}/usr/share/man/man?/*
# Owning the config keeps a site's own in place when EPEL's package goes.
sed 's/^[a-z]/#&/' config/first.config >%{buildroot}/etc/myproxy-server.config

%check
%{buildroot}/usr/bin/procura demo --once

%pre
for name in myproxy procura-agent; do
    getent passwd $name >/dev/null ||
        useradd --system --user-group --home-dir /var/lib/$name --shell /sbin/nologin $name
done

%post
systemctl daemon-reload >/dev/null 2>&1 || :

%preun
if [ "$1" -eq 0 ]; then
    systemctl disable --now myproxy-server.service procura-agent.service >/dev/null 2>&1 || :
    systemd-tmpfiles --remove - <<EOF || :
R /run/procura-agent
EOF
fi

%postun
systemctl daemon-reload >/dev/null 2>&1 || :
if [ "$1" -ge 1 ]; then
    systemctl try-restart myproxy-server.service procura-agent.service >/dev/null 2>&1 || :
fi

%triggerpostun -- myproxy-server < 6.3
echo "MyProxy is stopped. To serve with Procura, run: systemctl enable --now myproxy-server"

%files
/usr/bin/procura
/usr/sbin/myproxy-*
/usr/lib/procura
/usr/lib/systemd/system/*.service
/usr/lib/sysusers.d/procura.conf
/usr/share/bash-completion/completions/*
/usr/share/fish/vendor_completions.d/*
/usr/share/zsh/site-functions/*
/usr/share/man/man?/*
%doc /usr/share/doc/procura
%config(noreplace) /etc/myproxy-server.config
%dir /etc/grid-security/myproxy
%attr(0700,myproxy,myproxy) %dir /etc/procura
%attr(0700,myproxy,myproxy) %dir /var/lib/myproxy
