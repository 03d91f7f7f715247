package txcoord.spring;

import static org.assertj.core.api.Assertions.assertThat;

import jakarta.persistence.EntityManager;
import org.junit.jupiter.api.Test;
import org.springframework.beans.factory.annotation.Autowired;
import org.springframework.test.context.TestPropertySource;

@TestPropertySource(properties = "manager=jpa")
class JpaTest extends AppTests {
  @Autowired EntityManager entities;

  void persist(int key) {
    App.Item item = new App.Item();
    item.k = key;
    entities.persist(item);
  }

  @Test
  void eachSideSeesTheOthersEntities() {
    methods.required(
        () -> {
          persist(1);
          call(
              () -> {
                assertThat(entities.find(App.Item.class, 1)).isNotNull();
                methods.mandatoryReadOnly(() -> persist(2));
                assertThat(entities.createQuery("from item", App.Item.class).getResultList())
                    .hasSize(2);
              });
          assertThat(entities.find(App.Item.class, 2)).isNotNull();
          assertItems();
        });
    assertItems(1, 2);
  }
}
