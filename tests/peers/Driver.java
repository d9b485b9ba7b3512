import java.io.FileOutputStream;
import java.io.OutputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import org.globus.gsi.X509Credential;
import org.globus.gsi.bc.BouncyCastleOpenSSLKey;
import org.globus.gsi.gssapi.GlobusGSSCredentialImpl;
import org.globus.gsi.gssapi.auth.IdentityAuthorization;
import org.globus.myproxy.ChangePasswordParams;
import org.globus.myproxy.CredentialInfo;
import org.globus.myproxy.DestroyParams;
import org.globus.myproxy.GetParams;
import org.globus.myproxy.GetTrustrootsParams;
import org.globus.myproxy.InfoParams;
import org.globus.myproxy.InitParams;
import org.globus.myproxy.MyProxy;
import org.globus.myproxy.StoreParams;
import org.ietf.jgss.GSSCredential;

/** Runs one command of the JGlobus client. It reads the environment as the C clients do. */
public final class Driver {
    private static final String USERNAME = "account";
    private static final int LIFETIME = 3600;

    private Driver() {}

    public static void main(String[] args) throws Exception {
        int port = Integer.parseInt(System.getenv("MYPROXY_SERVER_PORT"));
        MyProxy server = new MyProxy(System.getenv("MYPROXY_SERVER"), port);
        server.setAuthorization(new IdentityAuthorization(System.getenv("MYPROXY_SERVER_DN")));
        String proxy = System.getenv("X509_USER_PROXY");
        GSSCredential caller = Files.exists(Path.of(proxy)) ? load(proxy) : null;

        switch (args[0]) {
            case "put" -> {
                InitParams params = new InitParams();
                params.setUserName(USERNAME);
                params.setPassphrase(args[1]);
                params.setLifetime(LIFETIME);
                server.put(caller, params);
            }
            case "store" -> {
                X509Credential stored = new X509Credential(args[1]);
                BouncyCastleOpenSSLKey key = new BouncyCastleOpenSSLKey(stored.getPrivateKey());
                key.encrypt(args[2]);
                StoreParams params = new StoreParams();
                params.setUserName(USERNAME);
                params.setLifetime(LIFETIME);
                server.store(caller, stored.getCertificateChain(), key, params);
            }
            case "get" -> save(server.get(caller, USERNAME, args[1], LIFETIME), args[2]);
            case "renew" -> {
                GetParams params = new GetParams();
                params.setUserName(USERNAME);
                params.setLifetime(LIFETIME);
                params.setAuthzCreds(load(args[1]));
                save(server.get(caller, params), args[2]);
            }
            case "info" -> {
                InfoParams params = new InfoParams();
                params.setUserName(USERNAME);
                params.setPassphrase("DUMMY-PASSPHRASE");
                for (CredentialInfo info : server.info(caller, params)) {
                    System.out.println("name=" + info.getName() + " owner=" + info.getOwner());
                }
            }
            case "change-passphrase" -> {
                ChangePasswordParams params = new ChangePasswordParams();
                params.setUserName(USERNAME);
                params.setPassphrase(args[1]);
                params.setNewPassphrase(args[2]);
                server.changePassword(caller, params);
            }
            case "destroy" -> server.destroy(caller, new DestroyParams(USERNAME, "DUMMY-PASSPHRASE"));
            case "trust-roots" -> {
                server.getTrustroots(caller, new GetTrustrootsParams());
                server.writeTrustRoots(args[1]);
            }
            default -> throw new IllegalArgumentException("unknown command " + args[0]);
        }
    }

    private static GSSCredential load(String path) throws Exception {
        return new GlobusGSSCredentialImpl(new X509Credential(path), GSSCredential.INITIATE_AND_ACCEPT);
    }

    private static void save(GSSCredential credential, String path) throws Exception {
        try (OutputStream file = new FileOutputStream(path)) {
            ((GlobusGSSCredentialImpl) credential).getX509Credential().save(file);
        }
    }
}
