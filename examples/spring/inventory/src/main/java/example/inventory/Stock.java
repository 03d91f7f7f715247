package example.inventory;

import jakarta.persistence.Entity;
import jakarta.persistence.Id;

@Entity
class Stock {
  @Id String item;
  int onHand;
}
