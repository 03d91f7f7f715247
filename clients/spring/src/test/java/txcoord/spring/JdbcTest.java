package txcoord.spring;

import static org.assertj.core.api.Assertions.assertThat;

import org.junit.jupiter.api.Test;
import org.springframework.dao.DuplicateKeyException;
import org.springframework.test.context.TestPropertySource;

@TestPropertySource(properties = "manager=jdbc")
class JdbcTest extends AppTests {
  @Test
  void aSavepointCoversBothDataSourcesAndCallees() {
    methods.required(
        () -> {
          second.update("insert into item values (1)");
          methods.nested(() -> second.update("insert into item values (2)"));
          fails(
              DuplicateKeyException.class,
              "item_pkey",
              () ->
                  methods.nested(
                      () -> {
                        call(
                            () ->
                                methods.required(
                                    () -> {
                                      insert(1);
                                      listen();
                                    }));
                        second.update("insert into item values (3)");
                        second.update("insert into item values (3)");
                      }));
          second.update("insert into item values (4)");
        });
    assertItems();
    assertThat(Stack.items("second")).containsExactly(1, 2, 4);
    assertHeard("rolled back");
  }
}
